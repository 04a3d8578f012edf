"""A fit's coefficients as a table of ratios."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from .record import MOVE_DIMS, check_fit, design_freedom, quantile
from .terms import AS_IN_THE_DATA, Wording, explain

_COLUMNS = (
    "meaning",
    "kind",
    "coefficient",
    "standard_error",
    "ratio",
    "lower",
    "upper",
    "p_value",
)


def coefficient_table(fit: xr.Dataset, words: Wording = AS_IN_THE_DATA) -> pd.DataFrame:
    """List a fit's coefficients, with each term in words and as a rate ratio or odds ratio.

    A row holds the strata that were fitted apart, the move, the ``term`` and `_COLUMNS`. For the
    kind "baseline" the ratio is the rate or the odds itself, and there is no p-value. A term with
    no finite estimate has no ratio: its coefficient is only where the optimiser stopped.
    """
    from scipy import stats

    check_fit(fit, ["standard_error"], "A table of coefficients")
    ends = [name for name in MOVE_DIMS if name in fit["coefficient"].coords]
    estimates = fit[["coefficient", "standard_error"]]
    estimates = estimates.expand_dims([name for name in ends if name not in estimates.dims])
    estimates = estimates.transpose(..., *ends, "term")
    positions = np.nonzero(estimates["coefficient"].notnull().values)
    table = pd.DataFrame()
    for dim, at in zip(estimates["coefficient"].dims, positions, strict=True):
        table[f"{dim}_stratum" if dim in _COLUMNS else dim] = estimates[dim].values[at]

    # A term's meaning depends on the others in its regression. A panel is one regression.
    regression = np.zeros(len(table), int)
    if "probability" not in fit and len(positions) > 1:
        regression = np.ravel_multi_index(positions[:-1], estimates["coefficient"].shape[:-1])
    together = table["term"].groupby(regression).unique()
    terms = [
        explain(term, together[own].tolist(), fit, words)
        for term, own in zip(table["term"], regression, strict=True)
    ]
    table["meaning"] = [term.meaning for term in terms]
    table["kind"] = [term.kind for term in terms]

    table["coefficient"] = estimates["coefficient"].values[positions]
    table["standard_error"] = error = estimates["standard_error"].values[positions]
    value = np.where(np.isinf(error), np.nan, table["coefficient"])
    reach = quantile(0.95, fit.attrs) * error
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        table["ratio"] = np.exp(value)
        table["lower"] = np.exp(value - reach)
        table["upper"] = np.exp(value + reach)
        chance = 2 * stats.t.sf(np.abs(value / error), design_freedom(fit.attrs))
    table["p_value"] = np.where(table["kind"] == "baseline", np.nan, chance)
    table.attrs["ratio"] = "odds ratio" if "probability" in fit else "rate ratio"
    return table


def fitted_apart(table: pd.DataFrame) -> list[Hashable]:
    """Give the columns of `coefficient_table` that name strata."""
    return [name for name in table if name not in (*MOVE_DIMS, "term", *_COLUMNS)]


def p_in_words(chance: float) -> str:
    """Write a p-value to the digits that matter."""
    if np.isnan(chance):
        return ""
    if chance < 1e-4:
        return "<0.0001"
    return f"{chance:.4f}" if chance < 0.01 else f"{chance:.3f}"
