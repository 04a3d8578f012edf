"""The public call, and the model that it reads off a fit."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ...core import schedule as schedules
from ...core.checks import strata_labels
from ...core.errors import InputError, check_choice, listing, show
from ...core.progress import progress
from ...core.schedule import Schedule
from ...core.schema import CALIBRATED, NOTE, STEP_WIDTH
from ...core.seeds import count, entropy_of
from ...inputs.histories.person_columns import listed
from ...inputs.sheets.file_formats import Source
from ...inputs.sheets.headers import Columns
from ...measures.calibration import check_deaths, target_hazards
from ..draws.plan import Plan
from ..frame.links import link_of, schedule_of
from ..frame.result import Pairs
from ..frame.stored import restore
from ..intervals import DRAW
from ..people import question_design
from ..prediction import grid_of, oldest_in, with_selected_covariates
from ..visits.process import LEAD_IN
from ..visits.restored import PROCESS
from .mix import Mix, times_in_state
from .starts import Batch, Sampling, Starts
from .tables import Model

#: Draws are made this many at a time. The terms of a block then serve them all, in bounded memory.
_DRAWS_AT_ONCE = 25


def standardise(
    fit: xr.Dataset,
    people: Source,
    *,
    by: str | Sequence[str] = (),
    given: Mapping[str, Any] | None = None,
    entry_age: float | None = None,
    origin: Any = None,
    target: Schedule | None = None,
    draws: int | None = None,
    seed: int | None = None,
    weights: str | None = None,
    cluster: str | None = None,
    survey_strata: str | None = None,
    replicate_weights: str | Sequence[str] | None = None,
    replicate_scale: str | float | Sequence[float] | None = None,
    domain: str | None = None,
    formula: Any = None,
    censored: Any = None,
    columns: Columns | None = None,
    unit: str | None = None,
    date_format: str | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> xr.Dataset:
    """Build the life table of real people, each with their own covariates and starting state.

    Everybody starts at `entry_age`, whatever their own age, and is followed exactly through the
    rates that the fit gives them. At later ages the mix is that of the survivors.

    Parameters
    ----------
    fit : xarray.Dataset
        From `fit_visits`, `fit_rates`, `fit_panel` or `predict`. The table has its ages.
    people : path, buffer or pandas.DataFrame
        A panel, histories, or a row for each person, with the fit's covariates and a ``state``.
        Each is taken at their first row with a live state. Under misclassification, they start
        with their chances of the true states. Under rates by duration, they start with their
        ``time_in_state`` or, where that is missing, with the times that the rates imply.
    by : str or sequence of str, optional
        Columns that split the people. Each group has its own mix of the other covariates.
    given : mapping, optional
        Covariates to set for everybody, as in ``{"smoker": 0}``. A list adds a dimension:
        ``{"sex": ["F", "M"]}`` compares the sexes with the same backgrounds and starting states.
    entry_age : float, optional
        One of the fit's ages. By default the first.
    origin : label, optional
        A state for everybody to start in, in place of their own.
    target : DataArray or Dataset, optional
        Official rates, as for `calibrate`. Deaths are scaled so that the people, as they are,
        survive like that in each of its strata. The same factors then hold for `by` and `given`.
    draws, seed : int, optional
        Give that many draws, along ``draw``, in place of the estimate. They allow for the error
        of the rates and for the sampling of the people, together if both are of one survey.
    weights, cluster, survey_strata, replicate_weights, replicate_scale, domain : optional
        The people's survey design, as in `prevalence`. `domain` chooses whom to use, and on which
        rows they may start.
    formula : optional
        As in `predict`.
    censored, columns, unit, date_format, sheet, decimal, encoding : optional
        As in `fit_visits`.

    Returns
    -------
    xarray.Dataset
        What `cohort` gives, over `by` and the lists in `given`. The radix is the people's number,
        or the total of their weights.

    Examples
    --------
    >>> import pandas as pd
    >>> seen = {"id": [1, 1, 2, 2], "age": [70, 80, 70, 75], "state": ["alive", "dead"] * 2}
    >>> panel = pd.DataFrame(seen | {"smoker": [0, 0, 1, 1]})
    >>> fit = mx.fit_visits(panel, "smoker", moves=[("alive", "dead")], at={"age": ["70+"]})
    >>> mx.standardise(fit, panel).e.round(4).item()
    7.5
    >>> mx.standardise(fit, panel, given={"smoker": 0}).e.round(4).item()
    10.0
    """
    options = dict(locals())
    if seed is not None and draws is None:
        raise InputError("A seed is for draws.", "Add {draws}, or leave out {seed}.")
    pairs = restore(fit, formula)
    fit = with_selected_covariates(fit.compute(), pairs)
    starts = Starts.of(fit, people, options)
    question_design(fit.attrs.get("survey_design", ""), starts.people.rows, options)
    model, hazards = _model(fit, pairs, entry_age, starts), None
    if target is not None:
        check_deaths(model.template)
        hazards = target_hazards(target, model.template)
    strata = {} if hazards is None else strata_labels(hazards)
    mix = Mix.of(fit, model, starts, listed(by), given, strata)
    as_they_are = mix if hazards is None else Mix.of(fit, model, starts, None, None, strata)

    batches: Any = [Batch([own[None] for _, own in model.pairs], starts.chances[None], None)]
    if draws is not None:
        plan = Plan(count(draws, "The number of draws"), entropy_of(seed), None, "")
        sampling = Sampling.of(fit, starts, plan)
        batches = sampling.batches(model.pairs, _DRAWS_AT_ONCE)
    parts = []
    with progress("Standardising", draws) as advance:
        for batch in batches:
            factors = None if hazards is None else as_they_are.factors(batch, hazards)
            part, like = mix.columns(batch, factors)
            parts.append(part)
            advance(len(batch.chances))
    table = mix.labelled(parts, like, starts)
    table.attrs[NOTE] = _note(len(starts.chances), given, origin, target is not None)
    if draws is None:
        return table.isel({DRAW: 0})
    return table.assign_coords({DRAW: (DRAW, np.arange(plan.n), sampling.plan.attrs)})


def _model(fit: xr.Dataset, pairs: Pairs, entry_age: float | None, starts: Starts) -> Model:
    grid = grid_of(fit, pairs)
    if "age" not in grid.cells.dims:
        raise InputError("A select table has no cohort by age.", "Fit by 'age' and 'duration'.")
    ages = grid.cells["age"].values
    entry = ages[0] if entry_age is None else entry_age
    check_choice("entry age among the fit's ages:", entry, ages)
    schedule = schedule_of(fit)
    schedule = schedule.isel(dict.fromkeys(schedules.strata_of(schedule), 0))
    schedule = schedule.drop_vars(
        [n for n, own in schedule.coords.items() if not own.ndim and n != STEP_WIDTH]
    )
    template = schedules.standardise(schedule).sel(age=slice(entry, None))
    if PROCESS in fit.attrs:
        _, start, origin, _ = json.loads(fit.attrs[PROCESS])["clock"]
    else:
        start = max(entry - max(LEAD_IN, template["duration"].values[-1]), 0)
        origin = int((starts.people.weight @ starts.chances).argmax())
    rates = [pair for pair in pairs if not pair[0].role]
    oldest = oldest_in(fit, grid.cells)
    model = Model(link_of(fit), rates, template, grid.possible, oldest, (start, origin), False)
    if len(model.times) == 1:
        return model
    steps = times_in_state(starts.people, model.times[-1]) / model.step
    return replace(model, between_steps=not np.allclose(steps, steps.round()))


def _note(people: int, given: Any, origin: Any, calibrated: bool) -> str:
    """Say, for a caption, whom the table is of."""
    note = f"Standardised to {people:,} people"
    if origin is not None:
        note += f", who all start as {show(origin)}"
    for name, values in (given or {}).items():
        note += f", with {name} set for everybody" + f" to {listing([values])}" * np.isscalar(
            values
        )
    return f"{note}. {CALIBRATED}" if calibrated else f"{note}."
