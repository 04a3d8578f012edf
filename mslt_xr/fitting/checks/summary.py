"""A fit, and the checks of it, as a table and as text."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...core.errors import in_stratum
from .record import check_fit, design_freedom, is_weighted, quantile
from .terms import explain

_TITLES = {
    "fit_rates": "Rates, by Poisson regression",
    "fit_panel": "One-step probabilities, by multinomial logit",
    "fit_visits": "Rates in continuous time, from visits",
}
_COLUMNS = [
    "meaning",
    "kind",
    "coefficient",
    "standard_error",
    "ratio",
    "lower",
    "upper",
    "p_value",
]


def coefficient_table(fit: xr.Dataset, level: float = 0.95) -> pd.DataFrame:
    """List a fit's coefficients, with each term in words and as a rate ratio or odds ratio.

    Parameters
    ----------
    fit : xarray.Dataset
        From `fit_rates`, `fit_panel` or `fit_visits`.
    level : float, optional
        The coverage of the intervals.

    Returns
    -------
    pandas.DataFrame
        A row for each estimated coefficient: the strata fitted apart, the move, the ``term``,
        its ``meaning`` and ``kind``, ``coefficient``, ``standard_error``, the ``ratio`` with its
        ``lower`` and ``upper`` limits, and the ``p_value`` of no effect. For the kind "baseline"
        the ratio is the rate or the odds itself, and there is no p-value.

    Examples
    --------
    >>> import xarray as xr
    >>> import mslt_xr as mx
    >>> labels = {"age": [60, 61], "origin": ["alive"], "destination": ["dead"]}
    >>> deaths = xr.DataArray([[[10]], [[20]]], labels)
    >>> fit = mx.fit_rates(xr.Dataset({"events": deaths, "exposure": ("age", [500, 500])}), "age")
    >>> slope = coefficient_table(fit).iloc[1]
    >>> slope.meaning, round(float(slope.ratio), 6)
    ('each year of age', 2.0)
    """
    from scipy import stats

    check_fit(fit, ["standard_error"], "A table of coefficients")
    reach = quantile(level, fit.attrs)
    selected = [name for name in ("origin", "destination") if name in fit["coefficient"].coords]
    estimates = fit[["coefficient", "standard_error"]]
    estimates = estimates.expand_dims([name for name in selected if name not in estimates.dims])
    strata = [dim for dim in estimates["coefficient"].dims if dim not in (*selected, "term")]
    estimates = estimates.transpose(*strata, *selected, "term")
    positions = np.nonzero(estimates["coefficient"].notnull().values)
    table = pd.DataFrame(
        {
            f"{dim}_stratum" if dim in _COLUMNS else dim: estimates[dim].values[at]
            for dim, at in zip(estimates["coefficient"].dims, positions, strict=True)
        }
    )
    groups = pd.factorize(pd.Series(list(zip(*positions[:-1], strict=True))))[0]
    if "probability" in fit or len(positions) == 1:
        groups = np.zeros(len(table), int)
    together = {group: terms.unique().tolist() for group, terms in table["term"].groupby(groups)}
    pairs = zip(table["term"], groups, strict=True)
    words = [explain(term, together[group], fit) for term, group in pairs]
    table["meaning"] = [term.meaning for term in words]
    table["kind"] = [term.kind for term in words]
    table["coefficient"] = value = estimates["coefficient"].values[positions]
    table["standard_error"] = error = estimates["standard_error"].values[positions]
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        table["ratio"] = np.exp(value)
        table["lower"], table["upper"] = (
            np.exp(value - reach * error),
            np.exp(value + reach * error),
        )
        chance = 2 * stats.t.sf(np.abs(value / error), design_freedom(fit.attrs))
    table["p_value"] = np.where(table["kind"] == "baseline", np.nan, chance)
    table.attrs["ratio"] = "odds ratio" if "probability" in fit else "rate ratio"
    return table


def move_in_words(row: Any, strata: list[Hashable]) -> str:
    """Name the move, and the stratum, of a row of `coefficient_table`."""
    move = f"{row['origin']} to " if "origin" in row else "ending a step in "
    return f"{move}{row['destination']}{in_stratum({name: row[name] for name in strata})}"


def strata_in(table: pd.DataFrame) -> list[Hashable]:
    """Give the columns of `coefficient_table` that name strata."""
    return [name for name in table if name not in ("origin", "destination", "term", *_COLUMNS)]


def fit_summary(fit: xr.Dataset) -> str:
    """Describe a fit: its likelihood, and each move's terms as ratios with 95% intervals."""
    table = coefficient_table(fit)
    lines = [_TITLES.get(fit.attrs.get("fitter", ""), "A fitted model"), *_facts(fit, len(table))]
    strata = strata_in(table)
    moves = [move_in_words(row, strata) for _, row in table.iterrows()]
    width = max(table["meaning"].str.len(), default=0)
    for move, rows in table.groupby(np.array(moves), sort=False):
        lines += ["", f"{move}{_formula_of(fit, rows.iloc[0])}"]
        lines.append(f"  {'':{width}}  {table.attrs['ratio']:>10}  {'95% interval':<22}  p")
        for row in rows.itertuples():
            interval = f"{row.lower:.4g} to {row.upper:.4g}"
            text = f"  {row.meaning:{width}}  {row.ratio:>10.4g}  {interval:<22}  "
            lines.append((text + p_in_words(row.p_value)).rstrip())
    baseline = "the odds themselves" if "probability" in fit else "the rate itself, per year"
    lines += ["", f"A baseline is {baseline}."]
    if "probability" in fit and "destination" in fit.dims:
        lines.append(
            f"Odds are against ending the step in {fit['destination'].values[0]}, or, from a state "
            "that cannot lead there, in one for which that origin has no term."
        )
    if (table["kind"] == "curve").any():
        lines.append("The pieces of a curve have no meaning alone: plot the fit to see it.")
    return "\n".join(lines)


def _formula_of(fit: xr.Dataset, row: pd.Series) -> str:
    if "formula" not in fit:
        return ""
    return f": {fit['formula'].sel({dim: row[dim] for dim in fit['formula'].dims}).item()}"


def _facts(fit: xr.Dataset, parameters: int) -> list[str]:
    attrs, facts = fit.attrs, []
    if "formula" in attrs:
        facts.append(f"Formula: {attrs['formula']}")
    if "steps_used" in attrs:
        left_out = {
            "lost to gaps": attrs.get("steps_lost_to_gaps"),
            "left out for an unknown time in the state": attrs.get("steps_with_unknown_start"),
        }
        counts = "".join(f", {count:,} {why}" for why, count in left_out.items() if count)
        facts.append(f"Steps: {attrs['steps_used']:,} used{counts}")
    if "survey_design" in attrs:
        freedom = f"{design_freedom(attrs):g} degrees of freedom"
        facts.append(f"Survey design: {attrs['survey_design']}; {freedom}")
    elif is_weighted(fit):
        facts.append("The counts are weighted. These intervals do not hold for survey weights.")
    whole = attrs.get("parameters", parameters)
    part = "" if whole == parameters else f", of the whole fit's {whole}"
    facts.append(f"Coefficients: {parameters}{part}")
    if "log_likelihood" in fit:
        value = float(fit["log_likelihood"].sum())
        if is_weighted(fit):
            facts.append(f"Weighted log-likelihood: {value:.4f} (no AIC holds under weights)")
        else:
            facts.append(f"Log-likelihood: {value:.4f}")
            facts.append(f"AIC: {2 * whole - 2 * value:.4f}")
    return facts


def p_in_words(chance: Any) -> str:
    """Write a p-value to the digits that matter."""
    if np.isnan(chance):
        return ""
    return "<0.0001" if chance < 1e-4 else f"{chance:.4f}" if chance < 0.01 else f"{chance:.3f}"


def check_summary(result: xr.Dataset) -> str:
    """Describe the result of `compare_fits`, `observed_expected` or `aalen_johansen`."""
    if result.attrs.get("check") == "compare_fits":
        lines = [result.attrs["conclusion"], _text(result[["parameters", "log_likelihood", "aic"]])]
        if result.sizes["added"]:
            lines.append(_text(result[["ratio", "ratio_lower", "ratio_upper"]]))
    elif result.attrs.get("check") == "observed_expected":
        lines = [f"Observed and expected {result.attrs['counted']}", _text(result)]
        lines += [result.attrs["note"]] if "note" in result.attrs else []
    else:
        if (ages := result.sizes.get("age", 0)) > 12:
            result = result.isel(age=np.linspace(0, ages - 1, 8).round().astype(int))
        title = f"Aalen-Johansen estimate from age {float(result['entry_age']):g}"
        lines = [title, _text(result.drop_vars(["P_lower", "P_upper"], errors="ignore"))]
    return "\n\n".join(lines)


def _text(result: xr.Dataset) -> str:
    result = result.reset_coords(drop=True)
    dims = next(iter(result.data_vars.values())).dims
    rows = result.to_dataframe(dims) if dims else result.expand_dims("row").to_dataframe()
    rows = rows.dropna(how="all").dropna(how="all", axis=1)
    return rows.to_string(
        na_rep="", float_format=lambda x: f"{x:.6g}" if abs(x) > 99 else f"{x:.4g}"
    )
