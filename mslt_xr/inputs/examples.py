"""The schedules that come with the package."""

from importlib.resources import files

import xarray as xr

from ..core.errors import check_choice
from .schedules.readers import read_rates

SOURCES = {
    "belgium_1970": (
        "Belgian women, 1970, after Rajulton (1984). Ages 20 to 23 are his rates. The rest is "
        "recovered by least squares from his printed first-passage probabilities, with the small "
        "death and widowhood rates smoothed."
    ),
    "palloni": "Children's family states at ages 0 to 14, from Palloni (2001), table 12.1.",
    "illness": "Invented rates of illness, recovery and death, by age and duration.",
}


def example(name: str) -> xr.DataArray:
    """Give one of the schedules of rates that come with the package.

    Parameters
    ----------
    name : {"belgium_1970", "palloni", "illness"}
        ``"belgium_1970"``: marital states of Belgian women in 1970, at ages 15 to 44, after
        Rajulton (1984). Only ages 20 to 23 are his printed rates. The rest is recovered by least
        squares from his printed first-passage probabilities, with the small death and widowhood
        rates smoothed. Use ``method="independent"`` to compare with his tables.

        ``"palloni"``: children's family states at ages 0 to 14, from Palloni (2001), table 12.1.

        ``"illness"``: invented rates of illness, recovery and death, by age and duration.

    Returns
    -------
    xarray.DataArray
        As from `read_rates`, with the credit in the attribute ``source``.

    Examples
    --------
    >>> import mslt_xr as mx
    >>> mx.example("palloni").origin.values.tolist()
    ['non_union', 'cohabiting', 'married']
    """
    check_choice("example", name, SOURCES)
    with files("mslt_xr").joinpath("data", f"{name}.csv").open("rb") as stream:
        return read_rates(stream).assign_attrs(source=SOURCES[name])
