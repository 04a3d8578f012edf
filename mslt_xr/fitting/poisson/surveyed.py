"""The influence of a survey's clusters on the coefficients of all transitions."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ..survey.histories import SurveyedHistories
from .counts import Counts
from .regression import MoveFit


def influence_on(
    fits: Sequence[MoveFit], counts: Counts, histories: SurveyedHistories, scale: float
) -> list[np.ndarray]:
    """Give each transition's influence by unit, separate stratum and term.

    The counts were made with the design's weights times `scale`.
    """
    events = counts.events
    cells = events.copy(data=np.arange(events.size).reshape(events.shape))
    # The columns of `effects` are the flat events, then the flat exposure.
    effects = sparse.hstack(histories.splitter.by_episode(), format="csr")
    slopes = []
    for fit in fits:
        event_cells = counts.of(fit.move, cells)
        exposure_cells = events.size + event_cells // events.sizes["destination"]
        for at, rates in enumerate(fit.rates()):
            # One more event in a cell adds its row of the design to the score.
            per_event = scale * fit.matrix @ np.nan_to_num(fit.covariance[at])
            values = np.concatenate([per_event, -rates[:, None] * per_event])
            rows, terms = np.indices(values.shape).reshape(2, -1)
            rows = np.concatenate([event_cells[at], exposure_cells[at]])[rows]
            shape = (effects.shape[1], values.shape[1])
            slopes.append(sparse.csc_array((values.ravel(), (rows, terms)), shape))

    def refit(weight: np.ndarray) -> np.ndarray:
        counted, at_risk = histories.split(weight * scale)
        coefficients = []
        for fit in fits:
            for start, own in zip(fit.coefficient, counts.of(fit.move, cells), strict=True):
                exposure = at_risk.ravel()[own // events.sizes["destination"]]
                coefficients.append(_newton(counted.ravel()[own], exposure, fit.matrix, start))
        return np.concatenate(coefficients)

    through = sparse.hstack(slopes, format="csr")
    influence = histories.design.influence(effects, histories.rows, refit, through)
    ends = np.cumsum([fit.coefficient.size for fit in fits])
    parts = zip(fits, np.split(influence, ends[:-1], axis=1), strict=True)
    return [part.reshape(-1, *fit.coefficient.shape) for fit, part in parts]


def _newton(
    events: np.ndarray, exposure: np.ndarray, design: np.ndarray, start: np.ndarray
) -> np.ndarray:
    """Fit again from estimates nearby, far quicker than afresh. Give NaN if there is no maximum."""
    coefficient = start
    with np.errstate(all="ignore"):
        for _ in range(20):
            expected = exposure * np.exp(design @ coefficient)
            information = design.T @ (design * expected[:, None])
            try:
                step = np.linalg.solve(information, design.T @ (events - expected))
            except np.linalg.LinAlgError:
                break
            coefficient = coefficient + step
            if np.abs(design @ step).max() < 1e-7:
                return coefficient
    return np.full(len(start), np.nan)
