"""Programs that use only a release's public names. Each group maps names to programs."""

from . import command, fits, measures, models, readers, second

RELEASES = {
    "d9baaff": {
        "models": models.programs,
        "measures": measures.programs,
        "readers": readers.programs,
        "fits": fits.programs,
        "command": command.programs,
    },
    "c2df464": second.GROUPS,
}
