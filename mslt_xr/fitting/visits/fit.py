"""Rates from a panel with irregular visits, by maximum likelihood in continuous time."""

import math
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...core.errors import InputError, check_choice, show
from ...core.schema import AGE_END, SCHEDULE_DIMS
from ...engine.grid import number
from ...inputs.histories.codes import question_visits
from ...inputs.histories.person_columns import column, numbers, whose
from ...inputs.histories.visits import SYNONYMS, read_visits
from ...inputs.sheets.file_formats import Source
from ...inputs.sheets.headers import Columns, key
from ...inputs.sheets.table import read_table
from ..formulas import names_in_all
from ..survey.design import SurveyDesign, read_design
from .estimate import estimate
from .grid import Grid, make_grid
from .likelihood import Process
from .result import labelled_fit
from .sample import Sample, question_deaths, select_visits
from .states import Move, States, as_list, find_label, read_moves, read_sets, resolve_states
from .terms import formula_by_move, learn_terms

#: By default, spells of unknown start are dated from so many years before the youngest visit.
LEAD_IN = 20
#: Names that the result uses, so that no covariate can have them.
TAKEN = {"id", "state", "term", "rate", "design", "formula", "observed", "expected", AGE_END}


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
    table = read_table(
        panel, SYNONYMS, columns=columns, sheet=sheet, decimal=decimal, encoding=encoding
    )
    visits, age_header = read_visits(table, censored, date_format)
    visits, clock, covariates = _match_names(visits, formula, age_header)
    listed = None if moves is None else read_moves(moves)
    sets = read_sets(visits, sets, listed)
    question_visits(
        visits,
        censored=censored,
        declared=[*sets, *as_list(exact), *(state for move in listed or () for state in move)],
        advice="If it means one of several states, list them with sets={{label}: [...]}.",
        place=table.name,
    )
    survey, first_row = _read_survey(
        visits,
        weights=weights,
        cluster=cluster,
        survey_strata=survey_strata,
        replicate_weights=replicate_weights,
        replicate_scale=replicate_scale,
        domain=domain,
    )
    counts = survey.weight[first_row] > 0
    states = resolve_states(visits, counts, listed, sets, exact)
    sample = select_visits(visits, states, covariates, counts)
    question_deaths(visits, sample, states, confirmed=exact is not None)

    formulas = formula_by_move(formula, states, clock, covariates)
    if not isinstance(at, Mapping | None):
        raise InputError("at= maps names to the values to predict at, such as {'age': [60, 65]}.")
    chosen = {"age" if name == clock else name: values for name, values in (at or {}).items()}
    grid = make_grid(sample, formulas, chosen)
    entry_age, first_state = _lead_in(sample, states, grid, entry_age, origin)
    terms = learn_terms(
        formulas,
        sample,
        clock=clock,
        durations=grid.middle_durations,
        youngest=entry_age if "duration" in grid.levels else math.floor(sample.age.min()),
        unused=visits.columns[3:],
    )
    process = Process(states, terms, grid.durations, entry_age, first_state)
    rows = first_row[sample.row[sample.first]]
    if survey.given:
        survey = survey.without_empty_clusters(rows)
    return labelled_fit(estimate(process, sample, survey.weight[rows], visits), grid, survey, rows)


def _match_names(
    visits: pd.DataFrame, formula: Any, age_header: str
) -> tuple[pd.DataFrame, str, list[str]]:
    """Spell the headers as the formulas do. Give their name for age, and their covariates."""
    named = names_in_all(formula)
    spelling = {key(name): name for name in sorted(named - set(visits.columns))}
    others = visits.columns[3:].difference(["time_in_state", *named])
    visits = visits.rename(columns={name: spelling.get(key(name), name) for name in others})
    if "duration" in named and "duration" in visits.columns:
        raise InputError(
            "In a formula, 'duration' is the time in the state, which the fit works out, but the "
            "panel has a column of that name. If it is that time at the first visit, pass "
            "columns={'duration': 'time_in_state'}; otherwise rename it."
        )
    if "time_in_state" in named:
        raise InputError("In a formula, write 'duration' for the time in the state.")
    for name in sorted(named & {*TAKEN, *SCHEDULE_DIMS} - {"age", "duration"}):
        raise InputError(
            f"A formula cannot name {show(name)}. Each move has coefficients of its own, so leave "
            "the state out; rename any covariate of that name."
        )
    clock = spelling.get(key(age_header), "age")
    return visits, clock, [name for name in visits.columns[3:] if name in named]


def _read_survey(visits: pd.DataFrame, **options: Any) -> tuple[SurveyDesign, np.ndarray]:
    """Read the design from each person's first row with a state, and give that row for each row."""
    person = pd.factorize(visits["id"])[0]
    seen = visits["state"].notna().to_numpy()
    own_first = np.flatnonzero(np.diff(person, prepend=-1))
    people, first_seen = np.unique(person[seen], return_index=True)
    own_first[people] = np.flatnonzero(seen)[first_seen]
    needed = np.zeros(len(visits), bool)
    needed[own_first] = np.bincount(person, seen) > 1
    if not needed.any():
        raise InputError("Nobody has a state at two visits of the panel. Check its ids and states.")
    survey, first_row = read_design(visits, needed=needed, **options), own_first[person]

    if (name := options["weights"]) is not None:
        weight = numbers(visits, name)
        differs = seen & (np.abs(weight - weight[first_row]) > 1e-6 * weight[first_row])
        for row in np.flatnonzero(differs & (visits["age"] > visits["age"].to_numpy()[first_row])):
            warnings.warn(
                f"The weight {show(column(visits, name).name)} changes between the visits of "
                f"{whose(visits, row)}. A person has one weight, and the first is used. To choose "
                "another, such as a longitudinal weight, write it on all of that person's rows.",
                stacklevel=3,
            )
            break
    return survey, first_row


def _lead_in(
    sample: Sample, states: States, grid: Grid, entry_age: Any, origin: Any
) -> tuple[float, int]:
    """Give the age and the state from which spells of unknown start are dated."""
    age, state = sample.age[sample.first], states.code[sample.label[sample.first]]
    live = states.labels[: states.live]
    if origin is None:
        code = int(np.bincount(state[age <= np.quantile(age, 0.1)]).argmax())
    else:
        check_choice("live state in origin=", find_label(origin, live), live)
        code = live.index(find_label(origin, live))
    if "duration" not in grid.levels and (entry_age is not None or origin is not None):
        raise InputError(
            "entry_age= and origin= date the spells for a formula with 'duration'. Leave them "
            "out, and choose the ages of the result with at={'age': [...]}."
        )
    if entry_age is not None:
        if not 0 <= number(entry_age, "entry_age") <= age.min():
            raise InputError(
                f"entry_age={show(entry_age)} must lie between 0 and the youngest age at a first "
                f"visit, {show(age.min())}."
            )
        return float(entry_age), code
    cut_short = (age < grid.durations[-1]) & np.isnan(sample.time_in_state[sample.first])
    if cut_short.any():
        warnings.warn(
            f"{cut_short.sum()} people are first seen before age {show(grid.durations[-1])}, and "
            "no spell is taken to have begun before 0. If that is right, pass entry_age=0. If the "
            "ages are times on study, give real ages, or a 'time_in_state' column.",
            stacklevel=3,
        )
    return max(math.floor(age.min()) - max(LEAD_IN, math.ceil(grid.durations[-1])), 0), code
