"""Event histories with their survey design, and weighted counts, which have lost it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...core.errors import show, warn
from ...core.meaning import weighted_by
from ...core.record import came_with_schedule
from ...core.remedies import Code
from ...inputs.histories.counting import Splitter, prepare_histories
from .columns import read_domain
from .design import DESIGN_OPTIONS, SurveyDesign, read_design


@dataclass(frozen=True)
class SurveyedHistories:
    """Unweighted episodes, ready to be counted. `rows` gives each one's record in the design."""

    splitter: Splitter
    design: SurveyDesign
    rows: np.ndarray

    def split(self, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give events and exposure under a weight for each record."""
        return self.splitter.split(weight[self.rows])

    def counts(self) -> xr.Dataset:
        """Give the labelled counts under the design's weights."""
        return self.splitter.counts(self.design.weight[self.rows])


def prepare_surveyed(histories: pd.DataFrame, **options: Any) -> SurveyedHistories:
    """Check histories, the options of `count_histories` and those of the design."""
    survey = {name: options.pop(name, None) for name in DESIGN_OPTIONS}
    used, kept = histories, np.arange(len(histories))
    if survey["domain"] is not None and "id" in histories.columns:
        # Persons outside the domain stay in the design, but give the counts no strata or states.
        inside = read_domain(histories, survey["domain"], np.ones(len(histories), bool))
        kept = np.flatnonzero(histories["id"].isin(histories["id"][inside]))
        used = histories.iloc[kept]
    splitter = prepare_histories(used, **options)
    return SurveyedHistories(splitter, read_design(histories, **survey), kept[splitter.rows])


def warn_of_weights(data: xr.Dataset, results: str) -> None:
    """Warn of counts, or a fit to counts, whose `results` would take a weight for people."""
    if (weights := weighted_by(data)) is not None:
        sign = f"The counts were weighted by {show(weights)}"
    elif "events" in data.data_vars and _may_have_lost_weights(data["events"]):
        sign = "The events are not whole numbers, so they may be weighted"
    else:
        return
    warn(
        f"{sign}, and {results} take a weight for a number of people.",
        "For survey weights, draw from the histories instead, or give the histories to "
        "{fit_rates()}, each with {weights}. If the counts do stand for people, say so with "
        "{}.",
        Code("mx.as_schedule(counts, weights=False)", "--unweighted"),
    )


def _may_have_lost_weights(events: xr.DataArray) -> bool:
    """Tell fractions in counts that came through pandas, which drops the mark of weights."""
    origin = events.coords.variables.get("origin")
    if origin is None or origin.dtype.kind in "US" or came_with_schedule(origin) or events.chunks:
        return False
    return bool((np.abs(events - events.round()) > 1e-6).any())
