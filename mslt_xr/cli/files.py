"""The command's files: what they keep beside a table, and the jobs that only copy or join them."""

import os
from pathlib import Path
from typing import Any

import click

import mslt_xr as mx

from ..core.errors import InputError
from ..core.files import replacing
from .options import flags as shared

#: What is stored beside a table or a fit: the account of the input, the fit behind the table, and
#: the table from the fit itself where the main one is of draws; and the official rates that it was
#: calibrated to.
ACCOUNT, FIT, ESTIMATE, TARGET = "account", "fit", "estimate", "target"


def check_not_input(source: Path, output: Path) -> None:
    """Refuse to write over the input, under any of its names."""
    source, output = source.expanduser(), output.expanduser()
    if os.path.exists(source) and os.path.exists(output) and source.samefile(output):
        raise InputError(f"{output} is the input.", "Give the output another name.")


def account_dataset(summary: Any) -> Any:
    """Put an account in a form that can be stored."""
    import xarray as xr

    return xr.Dataset(attrs={ACCOUNT: summary.to_json()})


def read_target(source: Path, output: Path) -> Any:
    """Read official rates, probabilities or counts, as their ordinary table."""
    from ..inputs.schedules.readers import read_any
    from ..inputs.sheets.file_formats import fetch

    check_not_input(source, output)
    return mx.ordinary_table(read_any(fetch(source), kind=None, missing="error", chunks=None))


def read_fit(source: Path) -> tuple[Any, dict[str, Any]]:
    """Give the fit that a file is, or None, and what a table made from the file should keep."""
    from ..archive.reading import load_attached

    try:
        stored = load_attached(source)
    except InputError:  # no archive
        return None, {}
    attached = {name: stored[name].load() for name in (ACCOUNT, FIT) if name in stored}
    with mx.load(source) as data:
        if "coefficient" in data:
            return data.load(), attached | {FIT: data}
    return None, attached if FIT in attached else {}


@click.command()
@click.argument("name")
@shared.output("The .csv file to write, or .nc for a schedule.")
def example(name: str, output: Path) -> None:
    """Write an example to try: survey, education, cognition, illness, palloni or belgium_1970."""
    from importlib.resources import files

    import pandas as pd

    data, suffix = mx.example(name), output.suffix.lower()
    if suffix == ".nc" and not isinstance(data, pd.DataFrame):
        mx.save(data, output)
    elif suffix != ".csv":
        raise InputError(f"This example is a CSV file, unlike {output}.", "End its name in .csv.")
    else:
        with replacing(output) as temporary:
            temporary.write_bytes(files("mslt_xr").joinpath("data", f"{name}.csv").read_bytes())
    click.echo(f"Wrote {output}\n{data.attrs.get('source', '')}".strip())


@click.command()
@click.argument("folder", type=click.Path(path_type=Path))
@shared.output("The netCDF file to write.")
@shared.compression
def join(folder: Path, output: Path, compression: str | None) -> None:
    """Join a folder of parts into one file."""
    from ..archive.reading import load_attached
    from ..archive.writing import save_with

    check_not_input(folder, output)
    with mx.load(folder, chunks="auto") as table:
        is_single = any(variable.dtype == "float32" for variable in table.data_vars.values())
        dtype = "float32" if is_single else "float64"
        save_with(table, load_attached(folder), output, compression, dtype)
    click.echo(f"Wrote {output}")
