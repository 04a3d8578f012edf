"""Each visit's true state, as far as a fit with misread states can tell it."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...core.errors import InputError, show
from ...inputs.histories.visits import check_followed
from ...inputs.sheets.file_formats import Source
from .estimate import impossible
from .restored import Restored
from .sample import Sample


def true_states(fit: xr.Dataset, panel: Source, *, formula: Any = None) -> pd.DataFrame:
    """Give the chance of each true state at each visit, and each person's likeliest path.

    The chances use all of a person's visits, the later ones too.

    Parameters
    ----------
    fit : xarray.Dataset
        From `fit_visits`, usually with ``misclassified=``. Without, it still fills in the visits
        at which somebody is only known to be alive, or in one of a set of states.
    panel : path, buffer or pandas.DataFrame
        The fit's own panel, or another with the same columns. It is read with the fit's options.
    formula : str, list or mapping, optional
        The fit's formulas again. They are needed only if they hold more than arithmetic and this
        package's functions: a fit may come from anybody, so its formulas are not run as code.

    Returns
    -------
    pandas.DataFrame
        A row for each visit, by ``id`` and ``age``, with the panel's columns; ``chance_`` and the
        label for each state; and ``likeliest``, the state on the likeliest whole path, which never
        holds a forbidden move. They are empty in rows that say nothing, such as missed visits.

    Notes
    -----
    Under rates by duration the chances are exact. The path takes each gap's spell to be as old as
    the rates make one at that age.

    Examples
    --------
    >>> import pandas as pd
    >>> import mslt_xr as mx
    >>> seen = ["well", "well", "ill", "well", "well", "ill", "ill", "dead"]
    >>> panel = pd.DataFrame({"id": 1, "age": range(70, 78), "state": seen})
    >>> moves, errors = [("well", "ill"), ("ill", "dead")], {("well", "ill"): 0.1}
    >>> fit = mx.fit_visits(panel, "1", moves=moves, misclassified=errors, certain="first")
    >>> mx.true_states(fit, panel).likeliest.tolist()[:6]
    ['well', 'well', 'well', 'well', 'well', 'ill']
    """
    restored = Restored.of(fit, panel, formula, "true_states")
    rows, labels = restored.panel.rows, restored.states.labels
    sample = restored.sample(np.ones(len(rows), bool), with_single_visits=True)
    check_followed(~sample.first)
    likelihood, coefficients = restored.likelihood(sample)
    outcome = likelihood.filter(coefficients)
    if not (outcome.chance > 0).all():
        raise impossible(likelihood, rows)
    steps = _steps(restored, sample, likelihood.emission(coefficients))
    path = _likeliest(sample, outcome.filtered[:, : len(labels)], steps)
    names = [f"chance_{label}" for label in labels]
    found = pd.DataFrame(np.clip(outcome.smoothed[:, : len(labels)], 0, 1), sample.row, names)
    found["likeliest"] = pd.Categorical.from_codes(path, pd.Index(labels, dtype=object))
    for name in found.columns.intersection(rows.columns):
        raise InputError(f"The panel already has a column {show(name)}.", "Drop or rename it.")
    return rows.join(found)


def _steps(restored: Restored, sample: Sample, emission: np.ndarray) -> np.ndarray:
    """Give, by visit, the chance of it and of each true state, from each state at the one before.

    Each gap is filtered as if it were a person of its own.
    """
    starts, states = sample.starts, restored.states
    count, visits = len(states.labels), np.c_[starts, starts + 1].ravel()
    is_first = np.arange(len(visits)) % 2 == 0
    gaps = sample.take(visits)
    already = np.where(gaps.entry, 0, gaps.time_in_state)
    # An empty label allows every state, so that each spell gets its lead-in.
    label, entry = np.where(is_first, -1, gaps.label), gaps.entry & ~is_first
    already = np.where(is_first, already, np.nan)
    gaps = replace(gaps, first=is_first, label=label, entry=entry, time_in_state=already)
    likelihood, coefficients = restored.likelihood(gaps)
    steps = np.zeros((len(sample.age), count, count))
    steps[:, range(count), range(count)] = emission[:, :count] * ~sample.entry[:, None]
    for state in range(states.live):
        given = emission[visits]
        given[is_first] = np.eye(emission.shape[1])[state]
        outcome = likelihood.filter_under(coefficients, given)
        steps[starts + 1, state] = outcome.chance[1::2, None] * outcome.filtered[1::2, :count]
    return steps


def _likeliest(sample: Sample, filtered: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Run Viterbi's algorithm for everybody at once, from each first visit's `filtered` chances."""
    turn = np.arange(len(filtered)) - np.flatnonzero(sample.first)[sample.person]
    by_turn = list(pd.Series(turn).groupby(turn).indices.values())[1:]
    best, came_from = filtered.copy(), np.zeros(filtered.shape, int)
    for visits in by_turn:
        ways = best[visits - 1, :, None] * steps[visits]
        came_from[visits] = ways.argmax(axis=1)
        best[visits] = ways.max(axis=1) / ways.max(axis=(1, 2))[:, None]
    path = best.argmax(axis=1)
    for visits in by_turn[::-1]:
        path[visits - 1] = came_from[visits, path[visits]]
    return path
