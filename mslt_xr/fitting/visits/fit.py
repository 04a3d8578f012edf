"""Rates from a panel with irregular visits, by maximum likelihood in continuous time."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...core.errors import first_bad, show, warn
from ...core.progress import with_progress
from ...core.remedies import Remedy
from ...inputs.histories.person_columns import column, listed, numbers, whose
from ...inputs.sheets.file_formats import Source
from ...inputs.sheets.headers import Columns
from ..checks.record import Move
from ..frame.links import LOG
from ..frame.panels import read_panel
from ..frame.result import build_fit
from ..survey.design import SurveyDesign, design_options, read_design
from .estimate import estimate_rates
from .evidence import evidence_of
from .process import describe_process
from .sample import question_deaths, select_visits
from .states import read_moves, read_sets, resolve_states


@with_progress("Fitting")
def fit_visits(
    panel: Source,
    formula: str | Mapping[Move, str] = "age",
    *,
    moves: Iterable[Move] | None = None,
    exact: Iterable[Any] | None = None,
    sets: Mapping[Any, Iterable[Any]] | None = None,
    censored: Any = None,
    at: Mapping[str, Any] | None = None,
    entry_age: float | None = None,
    origin: Any = None,
    weights: str | None = None,
    cluster: str | None = None,
    survey_strata: str | None = None,
    replicate_weights: str | Iterable[str] | None = None,
    replicate_scale: Any = None,
    domain: str | None = None,
    columns: Columns | None = None,
    date_format: str | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> xr.Dataset:
    """Fit rates in continuous time to states seen at irregular visits, and predict a schedule.

    The logarithm of each rate is linear in the formula's terms. People may make any number of
    moves between two visits, and their age runs on meanwhile. The likelihood is conditional on
    each person's first known state.

    Parameters
    ----------
    panel : path, buffer or pandas.DataFrame
        A row for each visit (``id``, ``age``, ``state``, covariates), or for each person
        (``age1``, ``state1``, ``age2``, ...). Dates and a ``birth_date`` may replace ages. A
        death is a row, or a column ``death_age`` or ``death_date``. The state ``"alive"``, or a
        column ``end_age`` or ``end_date``, says that somebody was alive in an unknown state. A
        missed visit is left out, or has an empty state.
    formula : str or mapping, optional
        As in `fit_rates`: the right-hand side of a patsy formula over ``age``, ``duration`` (the
        time in the state) and covariates, or a mapping from ``(origin, destination)`` to one. A
        move that a mapping leaves out takes ``age`` and the covariates that the others name. A
        covariate keeps its value until the next one recorded. A formula is run as Python code,
        so never take one from a source that you do not trust.
    moves : list of (origin, destination), optional
        The possible direct moves. By default those seen between consecutive visits, which a
        warning lists. A state with no move out is absorbing.
    exact : list, optional
        The states whose entries are all recorded, at their exact ages. By default the absorbing
        ones. With ``[]``, a death lies anywhere since the visit before.
    sets : mapping, optional
        Labels that stand for one of several states, such as ``{99: [1, 2]}``.
    censored : label or list of labels, optional
        Codes that mean that nothing is known of the state. ``[]`` says that there are none.
    at : mapping, optional
        The values to predict at, by name: lower bounds of ``age`` (the last is closed, unless it
        is like ``"110+"``), lower bounds of the classes of ``duration`` (in the fit too; the last
        is open) and covariates. By default the whole ages and the covariates' values observed,
        and the durations that the formula compares with, or else 0 to 5 years.
    entry_age, origin : optional
        A spell that is running at the first visit, with no ``time_in_state``, takes the durations
        that the fitted rates give to people who entered `origin` at `entry_age`. By default 20
        years before the youngest visit, in the commonest state of the youngest.
    weights, cluster, survey_strata, replicate_weights, replicate_scale, domain : optional
        The survey design, as in `prevalence`. It is read from each person's first row.
    columns, date_format, sheet, decimal, encoding : optional
        As in `read_histories`.

    Returns
    -------
    xarray.Dataset
        ``rate`` at the midpoints of the intervals, with each covariate as a stratum, so that
        every model takes the fit as a schedule; ``coefficient``, ``standard_error`` and
        ``covariance`` by move and ``term``; ``log_likelihood``; each move's ``formula``; the
        ``design`` from which `draw` predicts; and the counts for `observed_expected`.

    Examples
    --------
    >>> import io
    >>> import mslt_xr as mx
    >>> text = "id,age,state\\n1,70,well\\n1,72.5,well\\n1,74,dead\\n2,70,well\\n2,76,well"
    >>> fit = mx.fit_visits(io.StringIO(text), "1", moves=[("well", "dead")])
    >>> round(float(fit.rate.sel(age=70, origin="well", destination="dead")), 4)
    0.1
    """
    options = dict(locals())
    read = read_panel(panel, [options.pop("formula")], LOG, **options)
    direct = None if moves is None else read_moves(moves)
    sets = read_sets(read.visits, sets, direct)
    declared = [*sets, *listed(exact), *(state for move in direct or () for state in move)]
    advice = "If it means one of several states, list them with {sets}."
    read.visits.question(censored, declared, lambda label: Remedy(advice, sets={label: ...}))
    survey, first_row = _read_survey(read.rows, design_options(options))
    counts = survey.weight[first_row] > 0
    states = resolve_states(read.rows, counts, direct, sets, exact)
    sample = select_visits(read, states, counts)
    question_deaths(read.rows, sample, states, confirmed=exact is not None)
    process, grid = describe_process(read, sample, states, formula, at, entry_age, origin)

    rows = first_row[sample.row[sample.first]]
    weight = survey.weight[rows]
    survey = survey.without_empty_clusters(rows).scaled(rows) if survey.given else survey
    fitted, never = estimate_rates(process, sample, rows, survey.weight, read.rows)
    grid = grid._replace(possible=np.ones(grid.cells.shape[-2:], bool))
    grid.possible[tuple(np.array(states.moves)[never].T)] = False
    evidence = evidence_of(fitted, weight)
    return build_fit(LOG, [fitted], grid, evidence, survey if survey.given else None)


def _read_survey(visits: pd.DataFrame, options: dict[str, Any]) -> tuple[SurveyDesign, np.ndarray]:
    """Read the design from each person's first row with a state, and give that row for each row."""
    person = pd.factorize(visits["id"])[0]
    seen = visits["state"].notna().to_numpy()
    own_first = np.flatnonzero(np.diff(person, prepend=-1))
    people, first_seen = np.unique(person[seen], return_index=True)
    own_first[people] = np.flatnonzero(seen)[first_seen]
    needed = np.zeros(len(visits), bool)
    needed[own_first] = np.bincount(person, seen) > 1
    survey, first_row = read_design(visits, needed=needed, **options), own_first[person]

    if (name := options.get("weights")) is not None:
        weight = numbers(visits, name)
        differs = seen & (np.abs(weight - weight[first_row]) > 1e-6 * weight[first_row])
        row = first_bad(differs & (visits["age"] > visits["age"].to_numpy()[first_row]))
        if row is not None:
            warn(
                f"The weight {show(column(visits, name).name)} changes between the visits of "
                f"{whose(visits, row)}. A person has one weight, and the first is used.",
                "To choose another, such as a longitudinal weight, write it on all of that "
                "person's rows.",
            )
    return survey, first_row
