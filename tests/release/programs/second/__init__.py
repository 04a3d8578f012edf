"""Programs that use the calls which the second release added."""

from . import command, files, fits, readers, tables

GROUPS = {
    "models": tables.models,
    "measures": tables.measures,
    "readers": readers.programs,
    "fits": fits.programs,
    "command": command.programs,
    "files": files.programs,
}
