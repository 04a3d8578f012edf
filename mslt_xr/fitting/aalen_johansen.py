"""State probabilities straight from event histories, with no model of the rates."""

import json
import math
import warnings
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from ..core.errors import InputError, check_choice, in_stratum, listing, show
from ..core.schedule import label_array
from ..core.schema import describe
from ..inputs.histories.episodes import Episodes, refuse_problems, sort_histories
from ..inputs.histories.person_columns import groups_of
from ..kernels.episodes import SAME_TIME
from .checks.product_limit import Curve, Spells, product_limit
from .checks.record import quantile
from .survey.design import SurveyDesign, read_design

#: Without ``age=``, results are given at no more ages than this.
MOST_AGES = 200
MAX_CELLS = 10_000_000


def aalen_johansen(
    histories: pd.DataFrame,
    *,
    age: Iterable[float] | None = None,
    by: str | Sequence[str] = (),
    entry_age: float | None = None,
    origin: Any = None,
    weights: str | None = None,
    cluster: str | None = None,
    survey_strata: str | None = None,
    replicate_weights: str | Sequence[str] | None = None,
    replicate_scale: Any = None,
    domain: str | None = None,
) -> xr.Dataset:
    """Estimate the share in each state, and the years lived there, without a model.

    This is Kaplan and Meier's estimate for many states. At each age at which somebody moves, the
    share in a state moves in the same proportions as the people then observed in it.

    Parameters
    ----------
    histories : pandas.DataFrame
        Episodes, as `read_histories` gives them. People may enter late, and leave and return.
    age : sequence of float, optional
        The exact ages to report. By default those at which people move, thinned to 200.
    by : str or sequence of str, optional
        Columns that become strata.
    entry_age : float, optional
        The age to start from. By default the first at which every stratum is observed.
    origin : label, optional
        The state to start in. By default the mix of states observed at `entry_age`.
    weights, cluster, survey_strata, replicate_weights, replicate_scale, domain : optional
        The survey design, as in `prevalence`.

    Returns
    -------
    xarray.Dataset
        Over ``(*by, age, state)``: ``P`` with ``P_standard_error`` and the 95% interval
        ``P_lower`` to ``P_upper``; ``years`` in the state since `entry_age`, with
        ``years_standard_error``; and the number ``at_risk``. Estimates are NaN before
        `entry_age`, and after the last age observed unless all have been absorbed.

    Notes
    -----
    Standard errors are the infinitesimal jackknife over persons, as in R's ``survfit``. Neither
    they nor the estimate assume that the future depends on the present state alone, unless
    `origin` is given or entry depends on the state.

    Examples
    --------
    >>> import pandas as pd
    >>> import mslt_xr as mx
    >>> histories = pd.DataFrame(
    ...     [(1, 50, 52, "well", "dead"), (2, 50, 56, "well", None), (3, 53, 54, "well", "dead")],
    ...     columns=["id", "start_age", "end_age", "origin", "destination"],
    ... )
    >>> well = mx.aalen_johansen(histories, age=[50, 53, 56]).sel(state="well")
    >>> well.P.values.tolist(), well.years.values.tolist()
    ([1.0, 0.5, 0.25], [0.0, 2.5, 3.5])
    """
    episodes = sort_histories(histories)
    refuse_problems(episodes, histories)
    design = read_design(
        histories,
        weights=weights,
        cluster=cluster,
        survey_strata=survey_strata,
        replicate_weights=replicate_weights,
        replicate_scale=replicate_scale,
        domain=domain,
    )
    live = episodes.states[: episodes.live]
    if origin is not None:
        check_choice("live state in origin=", origin, live)
    labels, stratum = _strata(histories, by)
    weight = design.weight[episodes.rows]
    stratum = np.where(weight > 0, stratum[episodes.rows], -1)
    start = _start(episodes, stratum, entry_age)
    ages = _ages(age, episodes, weight > 0, start)
    if entry_age is not None and ages[0] < start - SAME_TIME:
        raise InputError(f"age= starts at {show(ages[0])}, before entry_age=. Leave that age out.")

    shape = [len(found) for found in labels.values()]
    if (cells := math.prod(shape) * len(ages) * len(episodes.states)) > MAX_CELLS:
        raise InputError(
            f"The result would have {cells:,} cells and the limit is {MAX_CELLS:,}. List fewer "
            "ages, or group the columns in by=."
        )
    values = np.full(
        (len(Curve._fields), math.prod(shape), len(ages), len(episodes.states)), np.nan
    )
    for code, members in pd.Series(stratum).groupby(stratum).indices.items():
        if code < 0:
            continue
        index = np.unravel_index(code, shape)
        where = in_stratum({name: labels[name][at] for name, at in zip(labels, index, strict=True)})
        spells = Spells.of(episodes, members, weight)
        first = None if origin is None else live.index(origin)
        spread = _spread(design, episodes, members)
        curve, doubts = product_limit(spells, start, first, ages, spread, where)
        values[:, code] = curve
        for doubt in doubts:
            warnings.warn(doubt, stacklevel=2)
    curves = Curve(*values.reshape(len(values), *shape, len(ages), -1))
    return _labelled(curves, {**labels, "age": ages}, episodes, start, design)


def _strata(
    histories: pd.DataFrame, by: str | Sequence[str]
) -> tuple[dict[Hashable, np.ndarray], np.ndarray]:
    labels: dict[Hashable, np.ndarray] = {}
    stratum = np.zeros(len(histories), np.int64)
    for name in [by] if isinstance(by, str) else by:
        if name in ("age", "state", "entry_age", "P", "years", "at_risk", *labels):
            raise InputError(
                f"by= cannot hold {show(name)}: that name is taken. Rename the column."
            )
        codes, found = groups_of(histories, name)
        labels[name] = label_array(found)
        stratum = stratum * len(found) + codes
    return labels, stratum


def _start(episodes: Episodes, stratum: np.ndarray, entry_age: float | None) -> float:
    observed = (stratum >= 0) & (episodes.end > episodes.start + SAME_TIME)
    if not observed.any():
        raise InputError("The histories hold no time under observation. Check their ages.")
    if entry_age is None:
        return float(pd.Series(episodes.start[observed]).groupby(stratum[observed]).min().max())
    if not isinstance(entry_age, int | float | np.number) or not 0 <= entry_age < np.inf:
        raise InputError(f"entry_age= is {show(entry_age)}. Give one age, such as 50.")
    return float(entry_age)


def _ages(given: Any, episodes: Episodes, used: np.ndarray, start: float) -> np.ndarray:
    last = episodes.end[used].max()
    if given is None:
        moves = episodes.end[used & (episodes.destination >= 0)]
        ages = np.unique([start, *moves[moves > start], max(last, start)])
        return ages[np.unique(np.linspace(0, len(ages) - 1, MOST_AGES).round().astype(int))]
    try:
        ages = np.atleast_1d(np.array(list(given) if np.iterable(given) else given, float))
    except (TypeError, ValueError):
        ages = np.array([np.nan])
    if ages.ndim > 1 or not len(ages) or not np.isfinite(ages).all() or (np.diff(ages) <= 0).any():
        raise InputError("age= takes rising, finite ages to report, such as [60, 70, 80].")
    if not ((ages >= start - SAME_TIME) & (ages <= last + SAME_TIME)).any():
        raise InputError(
            f"age= holds {listing(ages, 4)}, but the estimate runs from {show(start)} to "
            f"{show(last)}. List ages in that range, in years."
        )
    return ages


def _spread(
    design: SurveyDesign, episodes: Episodes, members: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """Give the map from the effects of episodes to the influence of independent units."""
    if design.given:
        return lambda effects: design.influence(effects, episodes.rows[members])
    person = np.unique(episodes.person[members], return_inverse=True)[1]
    totals = sparse.csr_array((np.ones(len(members)), (person, np.arange(len(members)))))
    return lambda effects: totals @ effects


def _labelled(
    curves: Curve, labels: dict[Any, Any], episodes: Episodes, start: float, design: SurveyDesign
) -> xr.Dataset:
    from scipy.special import expit, logit

    share = np.clip(curves.share, 0, 1)
    inside = (share > 1e-12) & (share < 1 - 1e-12)
    safe = np.where(inside, share, 0.5)
    reach = quantile(0.95, design.attrs) * curves.share_error / (safe * (1 - safe))
    lower, upper = (np.where(inside, expit(logit(safe) + way * reach), share) for way in (-1, 1))
    variables = {
        "P": (share, "probability of being in the state", "1"),
        "P_standard_error": (curves.share_error, "standard error of P", "1"),
        "P_lower": (lower, "lower 95% limit of P", "1"),
        "P_upper": (upper, "upper 95% limit of P", "1"),
        "years": (curves.years, "years in the state since the entry age", "year"),
        "years_standard_error": (curves.years_error, "standard error of the years", "year"),
        "at_risk": (np.nan_to_num(curves.at_risk), "persons observed in the state", "1"),
    }
    dims = [*labels, "state"]
    roles = {
        "live": json.dumps(episodes.states[: episodes.live], default=str),
        "absorbing": json.dumps(episodes.states[episodes.live :], default=str),
    }
    coords = {
        **labels,
        "age": ("age", labels["age"], describe("exact age", "year")),
        "state": ("state", label_array(episodes.states), roles),
        "entry_age": ((), start, describe("age from which the estimate runs", "year")),
    }
    return xr.Dataset(
        {name: (dims, data, describe(*words)) for name, (data, *words) in variables.items()},
        coords,
        {"estimator": "aalen_johansen", **design.attrs},
    )
