"""Reading rates, probabilities or counts as the flags say."""

import re
import warnings
from pathlib import Path
from typing import Any

import mslt_xr as mx

from ...core.errors import InputError
from . import flags as shared
from .flags import flag, switch, take, years
from .selection import find_label


def _covers(text: str) -> float | str:
    return text if text == "interval" else years(text)


def _open_years(text: str) -> float | str:
    return text if text == "ex" else years(text)


def _lines(text: str) -> list[int]:
    return [int(line) for line in shared.items([text])]


missing = flag("--missing", "NAME", "error (the default), zero or ragged.", default="error")
across = flag("--across", "NAME", "What the columns across the page are, such as year.")
unweighted = switch("--unweighted", "The counts are of people, with no weights.", default=None)
flags = shared.together(
    flag("--kind", "NAME", "rates, probabilities or counts, if it is unclear."),
    shared.sheet,
    missing,
    across,
    flag("--per", "N", "The values are per N, such as 1000.", years),
    flag(
        "--open-years", "YEARS", "Lived from the last age on, or 'ex' for the file's.", _open_years
    ),
    flag("--header", "LINES", "The line of the header, or several.", _lines),
    flag("--rows", "FIRST,LAST", "The first and the last line of the data.", _lines),
    flag("--skip", "HEADER=LABEL", "Leaves out those rows.", shared.pair, multiple=True),
    flag("--empty-duration", "NAME", "attained_age or entry_age, in a select table."),
    flag("--covers", "YEARS", "The years of each probability, or 'interval' for its own.", _covers),
    flag("--last-duration", "NAME", "open or closed, in a select table."),
    flag("--absorbing", "STATES", "Origins that nobody can leave.", multiple=True),
    switch("--to-rates", "Turn probabilities or counts into rates."),
    flag("--weights", "NAME", "The counts were made with this survey weight."),
    unweighted,
)


def read(source: Path, flags: dict[str, Any], lazily: bool = True) -> Any:
    """Read the input, taking the readers' flags out of `flags`, but for kind and missing."""
    import dask

    from ...inputs.schedules.readers import read_any
    from ...inputs.sheets.file_formats import fetch

    options = shared.sheet_options(flags)
    options |= take(flags, "across", "per", "open_years", "empty_duration", "header", "rows")
    for header, label in flags.pop("skip", ()):
        options.setdefault("skip", {}).setdefault(header, []).append(label)
    contents = fetch(source)
    chunks = "auto" if lazily and contents.format == "netcdf" else None
    # A chunk of netCDF input is held until each block of the table that it feeds is done.
    with dask.config.set({"array.chunk-size": "4MiB"}), warnings.catch_warnings():
        for state in shared.items(flags.get("absorbing", ())):  # advice that has been taken
            warnings.filterwarnings("ignore", rf".*drop_sel\(origin='?{re.escape(state)}'?\)")
        return read_any(
            contents, kind=flags["kind"], missing=flags["missing"], chunks=chunks, **options
        )


def meaning(flags: dict[str, Any]) -> dict[str, Any]:
    """Take out of `flags` what they say of a schedule once it is read, for `restate`."""
    said = take(flags, "kind", "covers", "last_duration", "weights", "absorbing")
    if "covers" in said:
        said["step"] = said.pop("covers")
    if said.get("kind") == "counts":
        del said["kind"]
    if flags.pop("unweighted", None):
        if "weights" in said:
            raise InputError("Give --weights or --unweighted, not both.")
        said["weights"] = False
    return said


def restate(schedule: Any, said: dict[str, Any]) -> Any:
    """Give a schedule the meaning that the user has stated."""
    options = dict(said)
    if states := shared.items(options.pop("absorbing", ())):
        live = schedule.indexes["origin"].tolist()
        schedule = schedule.drop_isel(origin=[find_label(s, live, "live state") for s in states])
    # A text file's kind was settled in reading it, and stating it again would lose its account.
    if list(options) == ["kind"] and not schedule.chunks:
        return schedule
    return mx.as_schedule(schedule, **options) if options else schedule
