"""The exact table: rates constant on Lexis squares, and moves at any instant."""

from collections.abc import Iterable, Sequence
from typing import Any

import xarray as xr

from ..core.schedule import Chunks, Schedule
from ..engine.labelled import Labelled
from ..engine.table import build_table, with_shared_options


@with_shared_options
def continuous_time(
    rates: Schedule,
    *,
    tolerance: float = 1e-6,
    preserve: Iterable[tuple[Any, Any]] = (),
    entry_age: float | Sequence[float] | None = None,
    variables: Sequence[str] | None = None,
    step: float | None = None,
    radix: Labelled = 100_000,
    open_ended: bool | None = None,
    time_in_state: float = 0,
    chunks: Chunks = None,
) -> xr.Dataset:
    """Build the exact life table of rates by age and time in the state.

    People move at any instant, as often as the rates say. The cells may be as wide, and the rates
    as high, as they like. `step` only sets where results are reported: it may be longer than the
    cells, and need not divide them. Time in state runs on in an open last age.

    Parameters
    ----------
    rates : DataArray or Dataset
        Rates per person-year, counts or a fit. For probabilities, see `to_rates`.
    tolerance : float, default 1e-6
        The largest error in a probability, from 1e-12 to 0.01. Years and numbers of moves are
        right to ten times that.
    preserve : list of (origin, destination), optional
        Moves between live states that keep the clock running.
    {shared}

    Examples
    --------
    >>> table = mx.continuous_time(mx.example("illness"))
    >>> table.e.sel(entry_age=50, origin="healthy").values.round(4).tolist()
    [23.9307, 2.1641, 0.0]
    """
    return build_table(
        "continuous_time",
        rates,
        variables,
        radix,
        chunks,
        tolerance=tolerance,
        preserve=list(preserve or ()),
        entry_age=entry_age,
        step=step,
        open_ended=open_ended,
        time_in_state=time_in_state,
    )
