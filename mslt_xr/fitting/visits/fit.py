"""Rates from a panel with irregular visits, by maximum likelihood in continuous time."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ...core.progress import with_progress
from ...core.remedies import Remedy
from ...inputs.histories.person_columns import listed
from ...inputs.sheets.file_formats import Source
from ...inputs.sheets.headers import Columns
from ..checks.record import Move
from ..frame.constraints import Constraints
from ..frame.formulas import names_in, runs_with_duration
from ..frame.imputations import Memories, fit_each
from ..frame.links import LOG
from ..frame.open_ends import question_last_duration, question_open_age
from ..frame.panels import read_panel
from ..frame.result import build_fit
from .deaths import question_deaths
from .estimate import estimate_rates
from .evidence import evidence_of
from .likelihood import VisitsLikelihood
from .process import describe_process
from .readings import formulas_of, read_errors, with_readings
from .restored import record_process
from .sample import FIRST, select_visits
from .states import read_moves, read_sets, resolve_states
from .weights import read_followed, weigh_waves


@with_progress("Fitting")
def fit_visits(
    panel: Source | Sequence[Source],
    formula: str | Mapping[Move, str] = "age",
    *,
    moves: Iterable[Move] | None = None,
    exact: Iterable[Any] | None = None,
    sets: Mapping[Any, Iterable[Any]] | None = None,
    censored: Any = None,
    at: Mapping[str, Any] | None = None,
    entry_age: float | None = None,
    origin: Any = None,
    misclassified: Iterable[Move] | Mapping[Move, str | float] | None = None,
    certain: str | None = None,
    initial: str | None = None,
    shared: Mapping[str, Any] | None = None,
    prior: Mapping[Any, tuple[float, float]] | None = None,
    weights: str | None = None,
    wave_weights: str | None = None,
    cluster: str | None = None,
    survey_strata: str | None = None,
    replicate_weights: str | Iterable[str] | None = None,
    replicate_scale: Any = None,
    domain: str | None = None,
    columns: Columns | None = None,
    unit: str | None = None,
    date_format: str | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> xr.Dataset:
    """Fit rates in continuous time to states seen at irregular visits, and predict a schedule.

    The logarithm of each rate is linear in the formula's terms. People may make any number of
    moves between two visits, and their age runs on meanwhile. The likelihood is conditional on
    each person's first known state, unless that may be misread.

    Parameters
    ----------
    panel : path, buffer or pandas.DataFrame, or a list of them
        A row for each visit (``id``, ``age``, ``state``, covariates), or for each person
        (``age1``, ``state1``, ``age2``, ...). Dates and a ``birth_date`` may replace ages. A
        death is a row, or a column ``death_age`` or ``death_date``. The state ``"alive"``, or a
        column ``end_age`` or ``end_date``, says that somebody was alive in an unknown state. A
        missed visit is left out, or has an empty state. A list holds imputed data sets, whose fits
        are pooled by Rubin's rules.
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
        and the durations that the formula compares with, or else whole years up to 5, or up to
        the longest spells in ``time_in_state``.
    entry_age, origin : optional
        A spell that is running at the first visit, with no ``time_in_state``, takes the durations
        that the fitted rates give to people who entered `origin` at `entry_age`. By default 20
        years before the youngest visit, in the commonest state of the youngest.
    misclassified : list of (true, seen), or mapping, optional
        The live states that may be taken for each other. A mapping gives each pair a formula for
        the log odds of the error, over ``age`` and the visit's covariates, or its known chance.
    certain : str, optional
        ``"first"`` if each person's first state is sure, or a column that marks the sure visits.
    initial : str, optional
        The formula of the true state at a first visit, unless ``certain="first"``. By default
        the variables of the rates.
    shared, prior : mapping, optional
        As in `fit_rates`. The terms of the readings are called as in ``"misread: Intercept"``.
    weights, cluster, survey_strata, replicate_weights, replicate_scale, domain : optional
        The survey design, as in `prevalence`. It is read from each person's first row in the
        domain, from which they are followed on.
    wave_weights : str, optional
        A column of weights that change from wave to wave, as to make up for attrition. The time
        up to a visit takes that visit's. A row with none, or with 0, keeps the one before.
    unit : {"years", "months", "weeks", "days"}, optional
        The unit of the ages or times in the panel. Formulas and results are in years.
    columns, date_format, sheet, decimal, encoding : optional
        As in `read_histories`.

    Returns
    -------
    xarray.Dataset
        ``rate`` at the midpoints of the intervals, with each covariate as a stratum, so that
        every model takes the fit as a schedule; ``coefficient``, ``standard_error`` and
        ``covariance`` by move and ``term``; ``log_likelihood``; each move's ``formula``; the
        ``design`` from which `draw` predicts; and the counts for `observed_expected`. With
        `misclassified`, the rates are those between true states, ``misclassification`` holds the
        chance of each reading by ``state`` and ``seen_as``, and ``true_share`` the shares of the
        true states at a first visit, by exact age.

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
    options["errors"] = read_errors(misclassified, moves, certain, initial)
    return fit_each(partial(_fit, options), panel)


def _fit(options: dict[str, Any], panel: Source, memories: Memories) -> xr.Dataset:
    constraints = Constraints.read(options["shared"], options["prior"])
    formula, exact, errors = options["formula"], options["exact"], options["errors"]
    certain = options["certain"] if errors else FIRST
    in_readings = names_in(formulas_of(errors, options["initial"]))
    read = read_panel(panel, formula, LOG, options, in_readings)
    if certain != FIRST and options["initial"] is None:
        in_readings |= read.named
    moves = None if options["moves"] is None else read_moves(options["moves"])
    sets = read_sets(read.visits, options["sets"], moves)
    declared = [*sets, *listed(exact), *(state for move in moves or () for state in move)]
    advice = "If it means one of several states, list them with {sets}."
    read.visits.question(options["censored"], declared, lambda x: Remedy(advice, sets={x: ...}))
    survey, first_row, counts = read_followed(read.visits, options, 2 if certain == FIRST else 1)
    states = resolve_states(read.rows, counts, moves, sets, exact)
    sample = select_visits(read, states, counts, in_readings, certain)
    question_deaths(read.visits, sample, states, confirmed=exact is not None)
    process, grid, axes = describe_process(read, sample, states, options, memories)

    rows = first_row[sample.row[sample.first]]
    weight = survey.weight[rows]
    sample = weigh_waves(sample, read.rows, options["wave_weights"], weight)
    survey = survey.without_empty_clusters(rows).scaled(rows) if survey.given else survey
    likelihood = VisitsLikelihood(process, sample, rows, survey.weight)
    fitted, never = estimate_rates(likelihood, constraints, read.rows)
    grid = grid._replace(possible=np.ones(grid.cells.shape[-2:], bool))
    grid.possible[tuple(np.array(states.moves)[never].T)] = False
    evidence = evidence_of(fitted, weight)
    evidence.notes.update(record_process(fitted, options, sets, certain))
    fit = build_fit(LOG, [fitted], grid, evidence, survey if survey.given else None)

    question_open_age(LOG, fitted.by_regression(), grid)
    smooth = any(runs_with_duration(rate.terms.formula) for rate in process.rates)
    if smooth and "duration" not in (options["at"] or {}):
        question_last_duration(LOG, fitted.by_regression(), grid)
    if process.readings is None:
        return fit
    likelihood.emissions.question(likelihood.chances(fitted.coefficients)[0], states.labels)
    return with_readings(fit, process.readings, axes, states.labels[: states.live])
