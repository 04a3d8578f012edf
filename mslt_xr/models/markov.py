"""The Markov increment-decrement table (Palloni 2001)."""

from collections.abc import Sequence

import xarray as xr

from ..core.schedule import Chunks, Schedule
from ..engine.labelled import Labelled
from ..engine.table import build_table, with_shared_options


@with_shared_options
def markov(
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
    """Build the increment-decrement life table, in which risks depend on age alone.

    Age intervals may be unequal. With the generator G, an open last interval has
    ``L = l(-G)^-1``. From probabilities, ``L`` is the trapezoid and an open last interval repeats
    its matrix. ``m`` counts moves, several a step included.

    Parameters
    ----------
    rates : DataArray or Dataset
        Rates per person-year, probabilities (a DataArray named ``"probability"``), or counts.
        They must not vary by duration.
    method : {"exponential", "linear"}
        A step's matrix is ``exp(hG)`` with exact person-years, or ``(I + hG/2)(I - hG/2)^-1`` with
        the trapezoid.
    {shared}

    Examples
    --------
    >>> table = mx.markov(mx.example("palloni"))
    >>> table.e.sel(entry_age=0, origin="married").values.round(2).tolist()
    [1.37, 0.56, 13.07]
    """
    return build_table(
        "markov",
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
