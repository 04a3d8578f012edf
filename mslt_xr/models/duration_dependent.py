"""The duration-dependent table (Wolf 1987; Calhoun's DDMSLT)."""

from collections.abc import Iterable, Sequence
from typing import Any

import xarray as xr

from ..core.schedule import Chunks, Schedule
from ..engine.labelled import Labelled
from ..engine.table import build_table, with_shared_options


@with_shared_options
def duration_dependent(
    rates: Schedule,
    *,
    method: str = "exponential",
    preserve: Iterable[tuple[Any, Any]] = (),
    first_spell: str = "exact",
    rates_by: str = "square",
    open_clock: str | None = None,
    entry_age: float | Sequence[float] | None = None,
    variables: Sequence[str] | None = None,
    step: float | None = None,
    radix: Labelled = 100_000,
    open_ended: bool | None = None,
    time_in_state: float = 0,
    chunks: Chunks = None,
) -> xr.Dataset:
    """Build Wolf's life table, in which risks depend on age and on time in the state.

    A person may move several times a step, so errors fall with the square of `step`. Where the
    rates ignore duration, the result is `markov`'s. From probabilities, nobody moves twice in a
    step.

    Parameters
    ----------
    rates : DataArray or Dataset
        Rates per person-year, probabilities (a DataArray named ``"probability"``), or counts.
    method : {"exponential", "linear"}
        ``exp(-hM*)`` with exact person-years, or Wolf's linear formula (his equation 5).
    preserve : list of (origin, destination), optional
        Moves between live states that keep the clock running.
    first_spell : {"exact", "category"}
        A spell that begins at an exact age has an exact duration, and takes the rates of its own
        Lexis squares. ``"category"`` puts it in a duration category, as DDMSLT does, which is less
        accurate.
    rates_by : {"square", "category"}
        Rates are given on Lexis squares, and averaged for a category by Wolf's equation 15. With
        ``"category"`` they are already by duration at last birthday; entrants take category 0.
    open_clock : {"stopped", "running"}, optional
        Time in state within an open last interval, from rates. By default it stops, as in DDMSLT
        (``L = M*^-1 l``), with a warning if that matters. ``"running"`` is more accurate.
    {shared}

    Examples
    --------
    >>> table = mx.duration_dependent(mx.example("illness"), entry_age=[50])
    >>> round(table.P.sel(duration=1, origin="ill", destination="ill").item(), 4)
    0.6011
    """
    return build_table(
        "duration_dependent",
        rates,
        variables,
        radix,
        chunks,
        method=method,
        preserve=list(preserve or ()),
        first_spell=first_spell,
        rates_by=rates_by,
        open_clock=open_clock,
        entry_age=entry_age,
        step=step,
        open_ended=open_ended,
        time_in_state=time_in_state,
    )
