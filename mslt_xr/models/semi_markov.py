"""The age-dependent semi-Markov table (Rajulton 1984, after Mode and Littman)."""

from collections.abc import Sequence

import xarray as xr

from ..core.schedule import Chunks, Schedule
from ..engine.labelled import Labelled
from ..engine.table import build_table, with_shared_options


@with_shared_options
def semi_markov(
    rates: Schedule,
    *,
    method: str = "exponential",
    entry_age: float | Sequence[float] | None = None,
    variables: Sequence[str] | None = None,
    step: float | None = None,
    radix: Labelled = 100_000,
    open_ended: bool | None = None,
    time_in_state: float = 0,
    chunks: Chunks = None,
) -> xr.Dataset:
    """Build the age-dependent semi-Markov life table.

    A person makes at most one move a step, dated at the step's end, so errors fall in proportion
    to `step`. The walk is Littman's forward form (Rajulton 1984, equations 16 and 17), and ``L`` is
    the trapezoid of ``l``. Unlike the paper's, the rates may depend on duration as well as age.

    Parameters
    ----------
    rates : DataArray or Dataset
        Rates per person-year, probabilities (a DataArray named ``"probability"``), or counts.
    method : {"exponential", "linear", "independent"}
        How a rate R, of a total exit rate T, becomes a probability over a step h:
        ``(R / T)(1 - exp(-hT))``, ``hR / (1 + hT / 2)``, or the paper's ``2hR / (2 + hR)``.
    {shared}

    Examples
    --------
    >>> table = mx.semi_markov(mx.example("belgium_1970"), method="independent")
    >>> first = table.A.sel(entry_age=20, duration=1, origin="never_married", destination="married")
    >>> round(float(first), 4)
    0.201
    """
    return build_table(
        "semi_markov",
        rates,
        variables,
        radix,
        chunks,
        method=method,
        entry_age=entry_age,
        step=step,
        open_ended=open_ended,
        time_in_state=time_in_state,
    )
