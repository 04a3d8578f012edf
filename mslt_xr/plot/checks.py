"""Figures for the checks of a fit."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ..core.errors import InputError, listing, show
from ..core.remedies import Code
from ..core.schedule import age_dim
from ..fitting.checks.coefficients import coefficient_table, fitted_apart, role_of
from ..fitting.checks.record import kind_of_check
from .parts.bands import LEVEL, interval_name
from .parts.bars import name_rows, size_of_rows
from .parts.canvas import (
    Canvas,
    band_entry,
    plain_log_ticks,
    stroke,
    whisker_entry,
    with_shared_options,
)
from .parts.data import By, arrange, each, facets_of, labels_at, midpoints, positions
from .parts.moves import ENDS, Moves, open_note
from .parts.palette import NEUTRAL, Colors, palette
from .parts.series import Series, draw_band
from .parts.text import width_of
from .parts.words import ARROW, Labels, Words, capital

NOT_FINITE = "no finite estimate"
_RATIO = ["ratio", "ratio_lower", "ratio_upper"]
#: A forest plot's axis ends this many times beyond its most extreme estimate.
_REACH = 20


@with_shared_options
def check(
    result: xr.Dataset,
    *,
    table: xr.Dataset | xr.DataArray | None = None,
    by: By = None,
    group: By = None,
    ax: Any = None,
    colors: Colors = None,
    title: str | None = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
    labels: Labels = None,
) -> Any:
    """Draw a fit's rate ratios, or the result of a check of it.

    Parameters
    ----------
    result : Dataset
        What it is decides the figure. A fit: its ratios with their intervals. From `compare_fits`:
        the ratios of the added terms, under the test's conclusion. From `observed_expected`: both
        numbers by age or duration, in a panel for each move; without those dimensions, their
        ratios. From `observed_fitted`: the shares and the survival by age, with their bands.
        From `aalen_johansen`: the share in each state, with its interval.
    table : Dataset or DataArray, optional
        A model's table at one ``entry_age`` and ``origin``, to draw over `aalen_johansen`'s curves.
    {shared}

    Examples
    --------
    >>> import xarray as xr
    >>> cells = {"age": [60, 61, 62], "origin": ["alive"], "destination": ["dead"]}
    >>> deaths = xr.DataArray([[[10]], [[20]], [[40]]], cells)
    >>> fit = mx.fit_rates(xr.Dataset({"events": deaths, "exposure": 1000}), "age")
    >>> mx.plot.check(fit).get_xlabel()
    'Rate ratio (log scale)'
    """
    kind = kind_of_check(result)
    if kind is None:
        raise InputError(
            "check draws a fit, or the Dataset from compare_fits, observed_expected, "
            "observed_fitted or aalen_johansen, with its attributes."
        )
    words = Words(title, xlabel, ylabel, labels)
    if kind == "aalen_johansen":
        return _occupied(result, table, by, facets_of(group), ax, palette(result, colors), words)
    if table is not None:
        raise InputError("A table goes with the result of aalen_johansen.", "Leave out {table}.")
    if kind == "observed_fitted":
        return _by_age(result, by, facets_of(group), ax, palette(result, colors), words)
    if kind == "observed_expected" and {age_dim(result), "duration"} & set(result.dims):
        return _counted(result, by, facets_of(group), ax, palette(result, colors), words)
    if by is not None or group is not None:
        raise InputError("Each ratio has a row of its own.", "Leave out by and group.")
    if kind == "compare_fits":
        return _comparison(result, ax, words)
    ratios = _fit_ratios if kind == "fit" else _count_ratios
    return ratios(result, ax, palette(result, colors), words)


def _forest(
    names: list[str], shades: list[Any], ratios: np.ndarray, ax: Any, words: Words, label: str
) -> Any:
    """Draw rows of an estimate with its two bounds, and write them in the right margin."""
    canvas = Canvas(xr.DataArray(0), [], ax, words, size_of_rows(names))
    (panel,) = canvas.axes
    known = np.append(ratios[np.isfinite(ratios) & (ratios > 0)], 1)
    estimates = np.append(ratios[:, 0][np.isfinite(ratios[:, 0]) & (ratios[:, 0] > 0)], 1)
    low = max(known.min(), estimates.min() / _REACH)
    high = min(known.max(), estimates.max() * _REACH)
    margin = max(high / low, 1.2) ** 0.06
    panel.set(xscale="log", xlim=(low / margin, high * margin))
    plain_log_ticks(panel.xaxis, *panel.get_xlim())
    texts = []
    for row, (shade, values) in enumerate(zip(shades, ratios, strict=True)):
        panel.plot(np.clip(values[1:], low / 2, high * 2), [row, row], color=shade, linewidth=1.4)
        panel.plot(values[0], row, "o", color=shade, markersize=5)
        texts.append(_ratio_in_words(values))
        panel.text(1.03, row, texts[-1], transform=panel.get_yaxis_transform(), va="center")
    panel.axvline(1, color="black", linewidth=0.8)
    name_rows(canvas, [words.text(name) for name in names])
    canvas.grow(max(map(width_of, texts)))
    band = interval_name(LEVEL) if np.isfinite(ratios[:, 1]).any() else None
    return canvas.finish(f"{label} (log scale)", "", whisker_entry(band))


def _ratio_in_words(values: np.ndarray) -> str:
    if np.isnan(values[0]):
        return NOT_FINITE
    estimate, lower, upper = (f"{value:#.3g}".rstrip(".") for value in values)
    return f"{estimate} ({lower} to {upper})" if np.isfinite(values[1]) else estimate


def _fit_ratios(fit: xr.Dataset, ax: Any, color: dict[Any, Any], words: Words) -> Any:
    terms = coefficient_table(fit, words)
    label = terms.attrs["ratio"].capitalize()
    terms = terms[(terms["kind"] == "ratio") & (terms["term"].map(role_of) == "")]
    if terms.empty:
        raise InputError(
            "This fit has only constants and splines, whose coefficients are no ratios that can "
            "be read.",
            "Draw its rates with {}.",
            Code("mx.plot.rates(fit)", "--kind rates"),
        )
    strata = fitted_apart(terms)
    names, shades = [], []
    for row in terms.to_dict("records"):
        place = {name: row[name] for name in (*strata, *ENDS) if name in row}
        names.append(f"{words.caption(place, of_moves=True)}: {words.text(row['meaning'])}")
        shades.append(color.get(row.get("origin"), NEUTRAL))
    return _forest(names, shades, terms[["ratio", "lower", "upper"]].to_numpy(), ax, words, label)


def _count_ratios(counts: xr.Dataset, ax: Any, color: dict[Any, Any], words: Words) -> Any:
    moves = Moves.where(counts["expected"] > 0, "check")
    ratios = counts[_RATIO].to_dataarray("bound")
    names, shades, rows = [], [], []
    for pair in moves.pairs:
        of_move = Moves([pair]).take(ratios)
        for at in positions(of_move, of_move.dims[1:]):
            place = dict(zip(ENDS, pair, strict=True)) | labels_at(of_move, at)
            names.append(words.caption(place, of_moves=True))
            shades.append(color[pair[0]])
            rows.append(of_move.isel(at).values)
    return _forest(names, shades, np.array(rows), ax, words, "Observed over expected")


def added_terms(test: xr.Dataset, words: Words, arrow: str = ARROW) -> list[str]:
    """Name the terms that the larger fit of a comparison adds, each with its move."""
    names = []
    for _, term in each(test, "added"):
        destination = term["destination"].item()
        if "origin" in term.coords:
            move = words.move(term["origin"].item(), destination, arrow)
        else:
            move = f"ending a step in {words.label('destination', destination)}"
        names.append(f"{move}: {words.text(term['meaning'].item())}")
    return names


def _comparison(test: xr.Dataset, ax: Any, words: Words) -> Any:
    if words.title is None:
        words = replace(words, title=test.attrs["conclusion"])
    if test.sizes.get("added"):
        names = added_terms(test, words)
        ratios = test[_RATIO].to_dataarray("bound").values.T
        label = f"{capital(test['ratio'].attrs.get('long_name', 'ratio'))} in the larger fit"
        return _forest(names, [NEUTRAL] * len(names), ratios, ax, words, label)

    from scipy import stats

    df, second, statistic = (test[name].item() for name in ("df", "denominator_df", "statistic"))
    chance = stats.chi2(df) if np.isinf(second) else stats.f(df, second)
    x = np.linspace(chance.ppf(0.05 if df < 3 else 0), 1.1 * max(chance.ppf(0.999), statistic), 999)
    canvas = Canvas(xr.DataArray(0), [], ax, words)
    (panel,) = canvas.axes
    x = x[x >= 0.1 * (df < 2)]  # with one degree of freedom, the density has no bound at 0
    panel.plot(x, chance.pdf(x), color=NEUTRAL)
    panel.axvline(statistic, color="black", linestyle="--")
    panel.set(xlim=(0, None), ylim=(0, None))
    legend = [("if the smaller fit were right", stroke(color=NEUTRAL))]
    legend.append(("these data", stroke(linestyle="--")))
    return canvas.finish(f"Statistic of the {test.attrs['test']} test", "Density", legend)


def _counted(
    counts: xr.Dataset, by: By, groups: list[Any], ax: Any, color: dict[Any, Any], words: Words
) -> Any:
    apart = [*facets_of(by), *groups]
    axes = [dim for dim in (age_dim(counts), "duration") if dim in counts.dims]
    along = next((dim for dim in axes if dim not in apart), axes[0])
    expected, facets = arrange(counts["expected"], "check", by, [along], ENDS, groups)
    moves = Moves.where(expected > 0, "check")
    both = counts[["observed", "expected"]]
    both = moves.take(both.squeeze([dim for dim in both.dims if dim not in expected.dims]))
    series = Series(both["expected"], "no state", [None], groups, facets, color)
    canvas = moves.canvas(both["expected"], facets, ax, words)
    x = midpoints(both["expected"], along)
    for panel, part in canvas.panels(both):
        own = {} if groups else {"color": color[part["origin"].item()]}
        for style, values in series.of(part):
            panel.plot(x, values["expected"], **style | own | {"marker": "_" * (len(x) == 1)})
            panel.plot(x, values["observed"], **style | own | {"linestyle": ""}, ms=4, mfc="white")
        panel.update_datalim([(x[0], 0)])
    legend = series.legend(words, markers=True)
    legend.append(("observed", stroke(marker="o", linestyle="", markersize=4, mfc="white")))
    legend.append(("expected from the fit", stroke()))
    y_label = f"Number of {counts.attrs.get('counted', 'moves')}"
    x_label = words.axis(along, of_moves=True) + open_note(expected, along, words)
    return canvas.finish(x_label, y_label, legend, of_moves=True)


def _by_age(
    check: xr.Dataset, by: By, groups: list[Any], ax: Any, color: dict[Any, Any], words: Words
) -> Any:
    """Draw the shares at the middle of each age group, and the survival at its end."""
    shares, facets = arrange(check["share"], "check", by, ["age"], ["state"], groups)
    check = check.squeeze([dim for dim in check.dims if dim not in shares.dims])
    series = Series(
        shares, "state", [state for state, _ in each(shares, "state")], groups, facets, color
    )
    canvas, middle = Canvas(shares, facets, ax, words), midpoints(shares, "age")
    ends = 2 * middle - shares["age"].values
    for panel, part in canvas.panels(check):
        for style, values in series.of(part):
            for name, x, own in [
                ("share", middle, style),
                ("survival", ends, style | {"color": NEUTRAL}),
            ]:
                if name == "share" or values["state"] == shares["state"][0]:
                    panel.plot(x, values[f"{name}_fitted"], **own | {"marker": ""})
                    panel.plot(
                        x, values[name], **own | {"linestyle": "", "marker": "o"}, ms=4, mfc="white"
                    )
                    bounds = values[f"{name}_lower"].values, values[f"{name}_upper"].values
                    draw_band(panel, x, *bounds, own["color"])
    legend = [*series.legend(words), ("alive", stroke(color=NEUTRAL))]
    legend.append(("observed", stroke(marker="o", linestyle="", markersize=4, mfc="white")))
    legend += [*band_entry(interval_name(LEVEL)), ("fitted", stroke())]
    return canvas.finish(words.axis("age"), "Share of the living, and survival", legend)


def _occupied(
    estimate: xr.Dataset,
    table: Any,
    by: By,
    groups: list[Any],
    ax: Any,
    color: dict[Any, Any],
    words: Words,
) -> Any:
    shares, facets = arrange(estimate["P"], "check", by, ["age"], ["state"], groups)
    if table is not None and groups:
        raise InputError(
            "Dashes mark the table, so groups need panels.", "Pass {by}.", by=groups[0]
        )
    model = None if table is None else _model_shares(table, shares)
    curves = estimate[["P", "P_lower", "P_upper"]]
    curves = curves.squeeze([dim for dim in curves.dims if dim not in shares.dims]).sortby("age")
    states = [state for state, _ in each(shares, "state")]
    series = Series(shares, "state", states, groups, facets, color)
    canvas = Canvas(shares, facets, ax, words)
    ages = curves["age"].values
    for panel, part in canvas.panels(curves):
        for style, values in series.of(part):
            panel.plot(ages, values["P"], **style | {"marker": ""}, drawstyle="steps-post")
            bounds = values["P_lower"].values, values["P_upper"].values
            draw_band(panel, ages, *bounds, style["color"], step="post")
    legend = series.legend(words) + band_entry(interval_name(LEVEL))
    if model is not None:
        for panel, part in canvas.panels(model):
            for style, values in series.of(part):
                known = values.dropna("age")
                panel.plot(known["age"], known, color=style["color"], linestyle="--", linewidth=1.2)
        legend += [("Aalen-Johansen", stroke()), ("model", stroke(linestyle="--", linewidth=1.2))]
    return canvas.finish(words.axis("age"), "Share in the state", legend, unsaid=series.in_legend)


def _model_shares(table: Any, shares: xr.DataArray) -> xr.DataArray:
    """Lay a model's state probabilities out as the estimate is: by its strata, age and state."""
    model = table.get("P") if isinstance(table, xr.Dataset) else table
    if not isinstance(model, xr.DataArray) or not {"entry_age", "duration"} <= set(model.coords):
        raise InputError("The table must be a model's, with P at one entry_age and origin.")
    model = model.rename(destination="state")
    for dim in (dim for dim in model.coords if dim in shares.coords and dim != "age"):
        if not np.isin(shares[dim].values, model[dim].values).all():
            raise InputError(
                f"The table's {show(dim)} has {listing(np.ravel(model[dim]))}, and the estimate's "
                f"{listing(np.ravel(shares[dim]))}.",
                "Select the labels that both have.",
            )
        if dim in model.dims:
            model = model.sel({dim: shares[dim].values})
    left = [dim for dim in model.dims if dim not in (*shares.dims, "duration")]
    if several := [dim for dim in left if model.sizes[dim] > 1]:
        raise InputError(f"Select one label of {listing(several)} from the table.")
    model = model.squeeze(left).compute()
    ages = model["duration"].values + model["entry_age"].item()
    model = model.assign_coords(age=("duration", ages)).swap_dims(duration="age")
    return model.isel(age=ages <= shares["age"].max().item() + 1e-9)
