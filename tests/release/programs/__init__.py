"""Programs that use only the first release's public names. Each group maps names to programs."""

from . import command, fits, measures, models, readers

GROUPS = {
    "models": models.programs,
    "measures": measures.programs,
    "readers": readers.programs,
    "fits": fits.programs,
    "command": command.programs,
}
