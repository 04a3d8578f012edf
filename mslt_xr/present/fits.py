"""The summaries of a fit and of its checks."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..core.errors import in_stratum
from ..fitting.checks.coefficients import (
    coefficient_table,
    fitted_apart,
    move_in_words,
    p_in_words,
    role_of,
)
from ..fitting.checks.record import (
    PENALISED,
    design_freedom,
    freedom_used,
    has_likelihood,
    is_weighted,
    kind_of_check,
)
from ..fitting.frame.links import link_of
from ..plot.checks import NOT_FINITE, added_terms
from ..plot.parts.moves import ENDS
from ..plot.parts.words import Words
from .sections import Section, Summary
from .text_table import TextTable

_TITLES = {
    "fit_rates": "Rates, by Poisson regression",
    "fit_panel": "One-step probabilities, by multinomial logit",
    "fit_visits": "Rates in continuous time, from visits",
}
#: Of an Aalen-Johansen estimate at more ages than this, only so many are printed.
_MOST_AGES = 12


def fit_summary(fit: xr.Dataset, words: Words) -> Summary:
    """Describe a fit: its likelihood, and each move's terms as ratios with 95% intervals."""
    table = coefficient_table(fit, words)
    title = _TITLES.get(fit.attrs.get("fitter", ""), "A fitted model")
    sections = [Section(title, _facts(fit, len(table)))]
    places = _places(table)
    roles = table["term"].map(role_of)
    keys = [roles.map(["", "misread", "initial"].index), *(table[name] for name in places)]
    groups = sorted(table.groupby(keys, sort=False, dropna=False), key=lambda group: group[0][0])
    for _, rows in groups:
        place, role = {name: rows[name].iloc[0] for name in places}, role_of(rows["term"].iloc[0])
        worded = {dim: _word(dim, label, words) for dim, label in place.items()}
        strata = in_stratum({dim: word for dim, word in worded.items() if dim not in ENDS})
        heading = move_in_words(worded, role) + strata + ("" if role else _formula_of(fit, place))
        head = ["", "odds ratio" if role else table.attrs["ratio"], "95% interval", "p"]
        own = fit.sel({dim: label for dim, label in place.items() if dim in fit.dims})
        own = own.sel(term=rows["term"].tolist())
        whole = own[PENALISED].values if PENALISED in own.coords else np.full(len(rows), "")
        body = [_cells(term) for term in rows[whole == ""].itertuples()]
        sentences = [
            *(_penalised(own, term) for term in dict.fromkeys(whole) if term),
            *_residuals(own),
        ]
        grid = TextTable([head], body, stub=1) if body else None
        sections.append(Section(heading, grid=grid, sentences=sentences))
    if "misclassification" in fit:
        sections.append(Section("Chances of misreading", grid=TextTable.of(_errors(fit, words))))
    sections.append(Section(sentences=_notes(fit, table, words)))
    return Summary(sections, _in_words(table, places, words))


def ratio_table(fit: xr.Dataset, words: Words) -> pd.DataFrame:
    """Lay a fit's ratios out as a paper prints them."""
    table = coefficient_table(fit, words)
    places, ratio = _places(table), table.attrs["ratio"]
    prefixes = {
        "": "",
        "misread": "misread as it, odds: ",
        "initial": "truly in it at first, odds: ",
    }
    table["meaning"] = table["term"].map(role_of).map(prefixes) + table["meaning"]
    frame = _in_words(table, places, words).set_index([*places, "meaning"])
    frame = frame[["ratio", "lower", "upper", "p_value"]]
    frame = frame.set_axis([ratio, "lower", "upper", "p"], axis=1)
    frame.index.names = [*map(words.name, places), "term"]
    subject = f"{ratio.capitalize()}s, with the limits of their 95% intervals."
    frame.attrs = {"caption": " ".join([subject, *_notes(fit, table, words)])}
    return frame


def _places(table: pd.DataFrame) -> list[Hashable]:
    """List the columns that tell one regression's rows from another's."""
    return [*fitted_apart(table), *(name for name in ENDS if name in table)]


def _word(dim: Hashable, label: Any, words: Words) -> Any:
    given = words.given(dim, label)
    return label if given is None else given


def _in_words(table: pd.DataFrame, dims: list[Hashable], words: Words) -> pd.DataFrame:
    table = table.copy()
    for dim in dims:
        table[dim] = [_word(dim, label, words) for label in table[dim]]
    return table


def _formula_of(fit: xr.Dataset, place: dict[Hashable, Any]) -> str:
    if "formula" not in fit:
        return ""
    return f": {fit['formula'].sel({dim: place[dim] for dim in fit['formula'].dims}).item()}"


def _penalised(own: xr.Dataset, term: str) -> str:
    """Say how much freedom the data gave a pooled or smooth term of one regression."""
    used = own["degrees_of_freedom"].values[own[PENALISED].values == term]
    text = f"{term} uses {used.sum():.1f} of {len(used)} degrees of freedom."
    if "spread" not in own or term not in own["pooled"]:
        return text
    spread = own["spread"].sel(pooled=term).item()
    low, high = np.exp([-1.96 * spread, 1.96 * spread])
    return (
        f"{text} The groups' effects have a standard deviation of {spread:.3g}, so 95% of their "
        f"ratios lie from {low:.2f} to {high:.2f}."
    )


def _residuals(own: xr.Dataset) -> list[str]:
    if "dispersion" not in own or is_weighted(own) or not own["dispersion"].notnull().all():
        return []
    deviance, left, dispersion = (
        own[name].item() for name in ("deviance", "residual_degrees_of_freedom", "dispersion")
    )
    freedom = f"{round(left, 1):.10g} degrees of freedom"
    return [f"Deviance {deviance:.1f} on {freedom}; dispersion {dispersion:.2f}."]


def _errors(fit: xr.Dataset, words: Words) -> pd.DataFrame:
    """List the chance of each wrong reading, at a few of the ages if it has any."""
    names = {"misclassification": "chance", "misclassification_standard_error": "standard error"}
    errors = fit[list(names)].rename(names)
    wrong = (errors["state"] != errors["seen_as"]) & (errors["chance"] > 0)
    ages = slice(None, None, max(errors.sizes.get("age", 0) // 4, 1))
    return _rows(errors.where(wrong).isel(age=ages, missing_dims="ignore"), words)


def _cells(term: Any) -> list[str]:
    if np.isnan(term.ratio):
        return [term.meaning, "", NOT_FINITE, ""]
    interval = f"{term.lower:.4g} to {term.upper:.4g}"
    return [term.meaning, f"{term.ratio:.4g}", interval, p_in_words(term.p_value)]


def _facts(fit: xr.Dataset, parameters: int) -> dict[str, str]:
    attrs, facts = fit.attrs, {}
    if "formula" in attrs:
        facts["Formula"] = attrs["formula"]
    if "people" in attrs:
        facts["Persons"] = f"{attrs['people']:,}, with {attrs['visits']:,} observations"
    if "steps_used" in attrs:
        left_out = {
            "lost to gaps": attrs.get("steps_lost_to_gaps"),
            "left out for an unknown time in the state": attrs.get("steps_with_unknown_start"),
        }
        counts = "".join(f", {count:,} {why}" for why, count in left_out.items() if count)
        facts["Steps"] = f"{attrs['steps_used']:,} used{counts}"
    if "spells_with_unknown_start" in attrs:
        facts["Spells of unknown start"] = f"{attrs['spells_with_unknown_start']:,}"
    if "imputations" in attrs:
        most = float(fit["missing_information"].max())
        facts["Imputations"] = f"{attrs['imputations']}, which give up to {most:.0%} of a variance"
    if "overdispersed" in attrs:
        facts["Errors"] = "widened by each move's dispersion"
    if "survey_design" in attrs:
        freedom = f"{design_freedom(attrs):g} degrees of freedom"
        facts["Survey design"] = f"{attrs['survey_design']}; {freedom}"
    elif is_weighted(fit):
        facts["Weights"] = (
            "The counts are weighted. These intervals do not hold for survey weights."
        )
    whole = attrs.get("parameters", parameters)
    part = "" if whole == parameters else f", of the whole fit's {whole}"
    facts["Coefficients"] = f"{parameters}{part}"
    if "degrees_of_freedom" in fit and whole == parameters:
        facts["Degrees of freedom"] = f"{freedom_used(fit):.4g}"
    if "log_likelihood" in fit:
        value = float(fit["log_likelihood"].sum()) / attrs.get("mean_weight", 1)
        if is_weighted(fit):
            facts["Weighted log-likelihood"] = f"{value:.4f} (no AIC holds under weights)"
        else:
            facts["Mean log-likelihood" if "imputations" in attrs else "Log-likelihood"] = (
                f"{value:.4f}"
            )
        if has_likelihood(fit) and (whole == parameters or "degrees_of_freedom" not in fit):
            facts["AIC"] = f"{2 * freedom_used(fit) - 2 * value:.4f}"
    return facts


def _notes(fit: xr.Dataset, table: pd.DataFrame, words: Words) -> list[str]:
    notes = [f"A baseline is {link_of(fit).baseline}, with every other term at 0."]
    if link_of(fit).is_shared and "destination" in fit.dims:
        reference = words.label("destination", fit["destination"].values[0])
        notes.append(
            f"Odds are against ending the step in {reference}, or, from a state that cannot lead "
            "there, in one for which that origin has no term."
        )
    if "misclassification" in fit:
        notes.append(
            "The moves are between true states. The odds of a reading are against the right one, "
            "and those of a first state against the first that is listed."
        )
    if (table["kind"] == "curve").any():
        notes.append("The pieces of a curve have no meaning alone: plot the fit to see it.")
    return notes


def check_summary(result: xr.Dataset, words: Words) -> Summary:
    """Describe the result of a check of a fit, or of `aalen_johansen`."""
    kind = kind_of_check(result)
    if kind == "compare_fits":
        return _comparison(result, words)
    if kind == "observed_fitted":
        return _by_age(result, words)
    numbers = shown = _rows(result, words)
    if kind == "observed_expected":
        heading = f"Observed and expected {result.attrs['counted']}"
    else:
        heading = f"Aalen-Johansen estimate from age {float(result['entry_age']):g}"
        if (ages := result.sizes.get("age", 0)) > _MOST_AGES:
            result = result.isel(age=np.linspace(0, ages - 1, _MOST_AGES).round().astype(int))
        shown = _rows(result.drop_vars(["P_lower", "P_upper"], errors="ignore"), words)
    notes = [result.attrs["note"]] if "note" in result.attrs else []
    return Summary([Section(heading, grid=TextTable.of(shown), sentences=notes)], numbers)


def _by_age(check: xr.Dataset, words: Words) -> Summary:
    headings = {"share": "Shares of the states seen", "survival": "Survival to the end of the age"}
    sections = []
    for name, heading in headings.items():
        names = {name: "observed"} | {f"{name}_{x}": x for x in ("lower", "upper", "fitted")}
        sections.append(
            Section(heading, grid=TextTable.of(_rows(check[list(names)].rename(names), words)))
        )
    return Summary(sections, _rows(check, words))


def _comparison(test: xr.Dataset, words: Words) -> Summary:
    fits = _rows(test[["parameters", "log_likelihood", "aic"]], words).round(4)
    sections = [Section(sentences=[test.attrs["conclusion"]]), Section(grid=TextTable.of(fits))]
    ratios = test[["ratio", "ratio_lower", "ratio_upper"]].reset_coords(drop=True).to_dataframe()
    ratios.index = pd.Index(added_terms(test, words, arrow=" to "), name="added")
    if len(ratios):
        sections.append(Section(grid=TextTable.of(ratios)))
    return Summary(sections, ratios)


def _rows(result: xr.Dataset, words: Words) -> pd.DataFrame:
    """Give a row for each cell that holds anything."""
    result = result.reset_coords(drop=True)
    dims: list[Any] = list(next(iter(result.data_vars.values())).dims)
    if not dims:
        return pd.DataFrame([{name: value.item() for name, value in result.items()}])
    rows = result.to_dataframe(dims).dropna(how="all").dropna(how="all", axis=1)
    labels = _in_words(rows.index.to_frame(index=False), dims, words)
    return rows.set_index([pd.Index(labels[dim], name=dim) for dim in dims])
