"""Event histories with their survey design."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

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

    def counts(self, scale: float = 1.0) -> xr.Dataset:
        """Give the labelled counts under the design's weights, times `scale`."""
        return self.splitter.counts(self.design.weight[self.rows] * scale)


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
