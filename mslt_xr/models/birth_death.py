"""Islam's birth-death table, in which each state grows and shrinks on its own."""

from typing import Any

import numpy as np
import xarray as xr

from ..core.checks import Labels
from ..core.errors import InputError, show, warn_of_accuracy
from ..core.schedule import Chunks, Schedule, restore_coordinates, standardise
from ..core.schema import COLUMNS, Variable
from ..core.to_rates import to_rates
from ..engine.bridge import Block, over_strata
from ..engine.grid import containing
from ..engine.labelled import Labelled, radix_by_origin
from ..engine.plan import Plan, plan_one_cohort
from ..engine.record import keep_recipe, record

_BY_STATE = ("age", "state")
_VARIABLES = COLUMNS | {
    "variance": Variable("variance of the survivors", "person2", _BY_STATE),
    "drift": Variable("survivors plus the absorbed, less the radix", "person", ("age",)),
    "entry_rate": Variable("entries per person-year in the state (lambda)", "1/year", _BY_STATE),
    "exit_rate": Variable("exits per person-year in the state (mu)", "1/year", _BY_STATE),
    "founders": Variable("size with which the state began (l0)", "person", _BY_STATE),
    "alpha": Variable("probability that a founder's line has died out", "1", _BY_STATE),
    "beta": Variable("ratio of the geometric size of a surviving line", "1", _BY_STATE),
}
_MOST_ROUNDS = 10_000
#: The share of the radix that may be gained or lost without a warning.
_MOST_DRIFT = 0.05


def birth_death(
    rates: Schedule,
    *,
    radix: Labelled,
    entry_age: float | None = None,
    step: float | None = None,
    open_ended: bool | None = None,
    missing: str = "error",
    chunks: Chunks = None,
) -> xr.Dataset:
    """Build Islam's table: ``l(x + h) = l(x) exp(-h (mu - lambda))`` for each state alone.

    lambda is the entries per person in the receiving state. From counts it uses the observed
    populations; from rates, the table's own person-years, by iteration. An empty state starts from
    its first entrants. Totals are not conserved: ``drift`` is large if the observed populations
    are unlike the table's, or if a state is nearly empty when it starts to fill. There is a warning
    when it passes 5% of the radix.

    Parameters
    ----------
    rates : DataArray or Dataset
        Counts, or rates by age.
    radix : float, mapping or DataArray
        The people at the start, by state and strata. States left out are empty. A number puts
        that many in every live state.
    entry_age : float, optional
        The age at the start; by default the first.
    step, open_ended, chunks
        As for `markov`.
    missing : {"error", "zero"}
        What a cell of counts with no exposure means; see `to_rates`.

    Returns
    -------
    Dataset
        ``l``, ``L``, ``T``, ``e`` and the ``variance`` of ``l`` by ``age`` and ``state``; the
        ``drift``; the two rates; and the parameters that `survivor_distribution` reads.

    Examples
    --------
    >>> table = mx.birth_death(mx.example("palloni"), radix=1000)
    >>> bool(abs(table.drift).max() < 3)
    True
    """
    rates = restore_coordinates(rates) if isinstance(rates, xr.Dataset) else rates
    counted = isinstance(rates, xr.Dataset) and "exposure" in rates
    data: Any = to_rates(rates, missing=missing) if counted and "events" in rates else rates  # type: ignore[arg-type]
    schedule = standardise(data, copy=True)
    if schedule.name == "probability":
        raise InputError("birth_death needs rates or counts.", "For probabilities, use {markov()}.")
    options = {"entry_age": entry_age, "step": step, "open_ended": open_ended}
    plan = plan_one_cohort(Labels.of(schedule), "markov", options)
    people = radix_by_origin(radix, schedule, fill=True)
    inputs = schedule.to_dataset()
    if counted:
        shape = rates["events" if "events" in rates else "rate"]
        exposure = standardise((xr.zeros_like(shape) + rates["exposure"]).rename("exposure"))
        inputs["exposure"] = exposure.max("destination").sum("duration")
    nobody = xr.DataArray(np.zeros((len(plan.labels.ages), plan.live)), dims=["age", "origin"])
    observed = inputs.get("exposure", nobody)
    coords = {"age": plan.grid.bounds[plan.grid.ticks >= plan.timetable.entries[0]]}
    extras = [people, observed]
    result = over_strata(
        _fill, plan, [schedule], _VARIABLES, extras=extras, coords=coords, chunks=chunks
    )
    record(result, plan, options).attrs["model"] = "birth_death"
    return keep_recipe(result, "birth_death", inputs, people)


def _fill(block: Block, out: dict[str, np.ndarray]) -> None:
    plan, entry = block.plan, int(block.entries[0])
    (rates,), (radix, observed) = block.schedules, block.extras
    cells = containing(plan.labels.ages, plan.grid.bounds[entry:])
    rates, observed = rates[:, cells, 0], observed[:, cells]
    moves, exits = rates[..., : plan.live], rates.sum(axis=-1)
    # Equation 21; NaN where there is no observed population, and the table's own is used.
    given = np.einsum("saj,saji->sai", observed, moves) / np.where(observed > 0, observed, np.nan)

    l, L, entry_rate, founders = (out[name] for name in ("l", "L", "entry_rate", "founders"))
    l[:, 0] = founders[:, 0] = radix
    # Each line's mean size is exp(-Gamma), and its odds are beta / (1 - beta).
    odds = np.zeros_like(l)
    for at, width in enumerate(plan.grid.widths[entry:]):
        now, leaving = l[:, at], exits[:, at]
        for stratum, state in np.argwhere(width * leaving > 2):
            raise InputError(
                f"The rates from {show(plan.labels.live[state])} at age "
                f"{show(plan.grid.bounds[entry + at])}{block.place(stratum)} sum to "
                f"{show(leaving[stratum, state])} a year, so more would leave in a step than the "
                "trapezoid has at risk.",
                "Use a smaller step, or use {markov()}.",
            )
        after, entering = _step(now, moves[:, at], leaving, given[:, at], width)
        if not np.isfinite(after).all():
            stratum, state = np.argwhere(~np.isfinite(after))[0]
            raise InputError(
                f"The number in {show(plan.labels.live[state])} at age "
                f"{show(plan.grid.bounds[entry + at])}{block.place(stratum)} does not settle or "
                "grows without bound.",
                "Check its exposure, use a smaller step, or use {markov()}.",
            )
        l[:, at + 1], L[:, at], entry_rate[:, at] = after, width * (now + after) / 2, entering
        growth = np.where(now > 0, width * (entering - leaving), 0)
        mean = np.divide(np.expm1(growth), growth, out=np.ones_like(now), where=growth != 0)
        odds[:, at + 1] = np.where(
            now > 0, odds[:, at] * np.exp(growth) + width * entering * mean, 0
        )
        founders[:, at + 1] = np.where(now > 0, founders[:, at], after)

    L[:, -1] = entry_rate[:, -1] = np.nan
    out["exit_rate"][:] = exits
    if plan.open_age:
        for s in range(len(l)):
            L[s, -1] = _open(
                plan, l[s, -1], moves[s, -1], exits[s, -1], given[s, -1], block.place(s)
            )
        entry_rate[:, -1] = exits[:, -1] - l[:, -1] / np.where(L[:, -1] > 0, L[:, -1], np.nan)
    else:
        out["exit_rate"][:, -1] = np.nan
    out["T"][:] = np.nancumsum(L[:, ::-1], axis=1)[:, ::-1]
    alive = l.sum(axis=-1)
    out["e"][:] = out["T"] / np.where(alive > 0, alive, np.nan)[..., None]
    absorbed = (L * (exits - moves.sum(axis=-1))).sum(axis=-1).cumsum(axis=1)
    out["drift"][:] = alive - alive[:, :1]
    out["drift"][:, 1:] += absorbed[:, :-1]
    # In an open interval everybody is absorbed in the end.
    last_drift = absorbed[:, -1] - alive[:, 0] if plan.open_age else out["drift"][:, -1]
    drift = np.column_stack([out["drift"], last_drift])
    _check_drift(block, drift, alive[:, 0], bool(observed.any()))
    _fill_distribution(out, odds)


def _fill_distribution(out: dict[str, np.ndarray], odds: np.ndarray) -> None:
    """Give the parameters and the variance of the number in each state."""
    l, founders = out["l"], out["founders"]
    size = l / np.where(founders > 0, founders, np.inf)
    out["alpha"][:] = np.clip(1 - size / (1 + odds), 0, 1)
    out["beta"][:] = odds / (1 + odds)
    extra = founders % 1  # a fraction of a founder is the chance of one more
    out["variance"][:] = np.maximum(l * (1 + 2 * odds - size), 0) + extra * (1 - extra) * size**2


def _check_drift(block: Block, drift: np.ndarray, radix: np.ndarray, counted: bool) -> None:
    """Warn where the table, by ``[stratum, age]``, has gained or lost many people."""
    shares = drift / np.where(radix > 0, radix, np.inf)[:, None]
    stratum, age = np.unravel_index(np.abs(shares).argmax(), shares.shape)
    if abs(share := shares[stratum, age]) <= _MOST_DRIFT:
        return
    cause, remedy = (
        "A state fills too quickly for these steps.",
        "Use a smaller {step}, or {markov()}.",
    )
    if counted:
        cause = "The observed populations, which set each state's entries, are unlike the table's."
        remedy = "Convert the counts with {to_rates()} to use the table's own, or use {markov()}."
    warn_of_accuracy(
        f"The birth-death table{block.place(int(stratum))} {'gains' if share > 0 else 'loses'} "
        f"people, up to {abs(share):.0%} of its radix, so its survivors and expectancies are not "
        f"those of a cohort. {cause}",
        remedy,
    )


def _step(
    now: np.ndarray, moves: np.ndarray, exits: np.ndarray, given: np.ndarray, width: float
) -> tuple[np.ndarray, np.ndarray]:
    """Give the next survivors and lambda, for ``[stratum, state]``; NaN if they do not settle."""
    size, after = np.where(now > 0, now, 1), now
    for _ in range(_MOST_ROUNDS):
        entries = np.einsum("sj,sji->si", width * (now + after) / 2, moves)
        entering = np.where(
            np.isnan(given), _own_rate(entries / size, width * exits) / width, given
        )
        with np.errstate(over="ignore", invalid="ignore"):
            grown = now * np.exp(width * (entering - exits))
        # First entrants are at risk for half the step, as the trapezoid has it.
        before, after = after, np.where(now > 0, grown, entries / (1 + width * exits / 2))
        if not np.isfinite(after).all():
            break
        if (settled := np.abs(after - before) <= 1e-13 * after).all():
            return after, np.where(now > 0, entering, np.nan)
    else:
        after = np.where(settled, after, np.nan)
    return after, entering


def _own_rate(entries: np.ndarray, exits: np.ndarray) -> np.ndarray:
    """Solve y (1 + exp(y - exits)) / 2 = entries for y, the entries per person-step.

    Newton's method falls steadily on this convex function from a start above the root. Plain
    substitution would swing ever wider where a small state fills quickly.
    """
    y = np.minimum(2 * entries, exits + np.log1p(2 * entries) + 1)
    for _ in range(100):
        growth = np.exp(y - exits)
        change = (y * (1 + growth) - 2 * entries) / (1 + growth * (1 + y))
        y = y - change
        if (np.abs(change) <= 1e-15 * y).all():
            break
    return y


def _open(
    plan: Plan, now: np.ndarray, moves: np.ndarray, exits: np.ndarray, given: np.ndarray, place: str
) -> np.ndarray:
    """Give the open interval's L, from ``l = (mu - lambda) L``."""
    known = ~np.isnan(given) & (now > 0)
    balance = np.diag(exits - np.where(known, given, 0)) - np.where(known[:, None], 0, moves.T)
    growth, shapes = np.linalg.eig(-balance)
    if growth.real.max() > -1e-12:
        state = np.abs(shapes[:, growth.real.argmax()]).argmax()
        raise InputError(
            f"The last age interval is open, but {show(plan.labels.live[state])}{place} does not "
            "shrink in it, so the years lived would be infinite.",
            "Pass {open_ended}.",
            open_ended=False,
        )
    return np.linalg.solve(balance, now)
