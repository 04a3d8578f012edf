"""The data that come with the package."""

from importlib.resources import files

import pandas as pd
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
    "cognition": (
        "An invented survey of cognition, whose test sometimes misreads a state. Nobody truly "
        "recovers from dementia."
    ),
    "survey": (
        "An invented survey of ageing: irregular and missed visits, deaths at exact ages, and a "
        "stratified, clustered design."
    ),
    "education": "An invented survey of disability, with education, smoking and body mass.",
}


def example(name: str) -> xr.DataArray | pd.DataFrame:
    """Give one of the schedules of rates, or of the surveys, that come with the package.

    Parameters
    ----------
    name : {"belgium_1970", "palloni", "illness", "survey", "education", "cognition"}
        ``"belgium_1970"``: marital states of Belgian women in 1970, at ages 15 to 44, after
        Rajulton (1984). Only ages 20 to 23 are his printed rates. The rest is recovered by least
        squares from his printed first-passage probabilities, with the small death and widowhood
        rates smoothed. Use ``method="independent"`` to compare with his tables.

        ``"palloni"``: children's family states at ages 0 to 14, from Palloni (2001), table 12.1.

        ``"illness"``: invented rates of illness, recovery and death, by age and duration.

        ``"survey"``: an invented survey of ageing, for `fit_visits`. A row is a visit, with the
        columns ``id``, ``age``, ``state``, ``sex``, ``weight``, ``psu`` and ``stratum``. Deaths
        are at exact ages, and ``alive`` is someone known to be alive in an unknown state.

        ``"education"``: another invented survey, for `standardise`. In place of ``sex`` it has
        ``education``, ``smoker`` and ``bmi``.

        ``"cognition"``: a third, with the columns of the first, whose states ``normal`` and
        ``dementia`` are sometimes misread.

    Returns
    -------
    xarray.DataArray or pandas.DataFrame
        Rates as from `read_rates`, or the survey's rows. ``attrs["source"]`` gives the credit.

    Examples
    --------
    >>> import mslt_xr as mx
    >>> mx.example("palloni").origin.values.tolist()
    ['non_union', 'cohabiting', 'married']
    """
    check_choice("example", name, SOURCES)
    with files("mslt_xr").joinpath("data", f"{name}.csv").open("rb") as stream:
        is_survey = name in ("survey", "education", "cognition")
        data = pd.read_csv(stream) if is_survey else read_rates(stream)
    data.attrs["source"] = SOURCES[name]
    return data
