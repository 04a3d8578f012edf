"""The dimensions and variables of a table, declared once."""

from typing import NamedTuple

TABLE_DIMS = ("entry_age", "duration", "origin", "destination")
#: Every other dimension of a schedule is a stratum.
SCHEDULE_DIMS = ("age", *TABLE_DIMS)
#: The coordinate, along ``age`` or ``entry_age``, of the intervals' upper bounds; inf if open.
AGE_END = "age_end"
#: The same along ``duration``; inf for the open last interval.
DURATION_END = "duration_end"
#: The same along ``year``, for calendar periods.
YEAR_END = "year_end"
#: The coordinate, scalar or along ``duration``, of the years that probabilities cover. Only a
#: schedule whose bounds do not show its step has one.
STEP_WIDTH = "step_width"
#: The attribute of ``age`` that holds the end of the ages, where a fit chose them itself.
DEFAULT_END = "default_end"
#: How far a row of printed probabilities may miss 1.
ROUNDING = 1e-3
#: The key in a table's ``encoding`` under which it keeps its schedule and options, for `save`.
RECIPE = "mslt_xr_recipe"
#: The key in that recipe's own ``encoding`` for the names of the table's dask arrays, as built.
UNTOUCHED = "mslt_xr_arrays"
#: The share of males under each usual label of a sex, in lower case.
MALE_SHARE = {
    **dict.fromkeys(["female", "females", "f", "women", "woman"], 0.0),
    **dict.fromkeys(["male", "males", "m", "men", "man"], 1.0),
    **dict.fromkeys(["both", "both sexes", "total", "t", "all"], 0.5),
}

#: The attribute that holds sentences for a table's caption, such as whom it is standardised to.
NOTE = "note"
CALIBRATED = "Deaths are calibrated to an official life table."
EXACT_MODEL = "continuous_time"
MODELS = (EXACT_MODEL, "semi_markov", "markov", "duration_dependent")


class Variable(NamedTuple):
    long_name: str
    units: str
    dims: tuple[str, ...] = TABLE_DIMS


VARIABLES = {
    "A": Variable("probability that the first move is to the destination and has come", "1"),
    "a": Variable("probability that the first move is to the destination in the last step", "1"),
    "m": Variable("expected entries into the destination in the last step", "1"),
    "P": Variable("probability of being in the destination", "1"),
    "l": Variable("survivors in the destination", "person"),
    "L": Variable("person-years lived in the destination in the next step", "person year"),
    "e": Variable("expected years in the destination", "year", ("entry_age", *TABLE_DIMS[2:])),
}

#: The columns of a population's life table.
COLUMNS = {
    "l": Variable("survivors in the state", "person", ("age", "state")),
    "L": Variable(
        "person-years lived in the state in the next step", "person year", ("age", "state")
    ),
    "T": Variable("person-years left to live in the state", "person year", ("age", "state")),
    "e": Variable("expected years left in the state, per person alive", "year", ("age", "state")),
}

COORDINATES = {
    "age": {"long_name": "age", "units": "year"},
    AGE_END: {"long_name": "upper bound of the age interval", "units": "year"},
    DURATION_END: {"long_name": "upper bound of the duration interval", "units": "year"},
    STEP_WIDTH: {"long_name": "time that each probability covers", "units": "year"},
    "entry_age": {"long_name": "age at entry", "units": "year"},
    "duration": {"long_name": "time since entry", "units": "year"},
    "time_in_state": {"long_name": "completed time in the current state", "units": "year"},
    "entered": {"long_name": "duration at which the destination was entered", "units": "year"},
    "years": {"long_name": "years spent in the state", "units": "year"},
    "origin": {"long_name": "state of origin"},
    "destination": {"long_name": "state of destination"},
    "state": {"long_name": "current state"},
}


def describe(long_name: str, units: str) -> dict[str, str]:
    """Give the attributes that every result carries."""
    return {"long_name": long_name, "units": units}
