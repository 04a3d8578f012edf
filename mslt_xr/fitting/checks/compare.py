"""A test of whether the terms that one fit adds to another matter."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import linalg, sparse, special

from ...core.errors import InputError, in_stratum, listing
from ...core.schedule import label_array
from ..frame.imputations import freedom_after
from ..frame.links import schedule_of
from ..frame.matrices import independent
from .coefficients import coefficient_table, fitted_apart, move_in_words, p_in_words, role_of
from .nesting import estimated, find_nesting, parameters_of
from .record import (
    ENTRY,
    EXPOSURE,
    MOVE_DIMS,
    SEEN,
    blocks_less,
    check_fit,
    covariance_blocks,
    described,
    design_freedom,
    flat_rows,
    freedom_used,
    has_likelihood,
    is_penalised,
    is_weighted,
)

#: Two maxima of one likelihood can differ by this much through the optimisers alone.
SLACK = 0.01


class _Test(NamedTuple):
    name: str
    statistic: float
    p_value: float
    denominator_df: float = np.inf


def compare_fits(smaller: xr.Dataset, larger: xr.Dataset) -> xr.Dataset:
    """Test whether the terms that a larger fit adds to a smaller one matter.

    The test is the likelihood ratio. Under a survey design it is the Wald test from the design's
    covariance, as an F test adjusted for the number of clusters. Where the likelihoods cannot be
    compared, it is the larger fit's Wald test: when ``duration`` costs `fit_panel` some steps, and
    for imputed data, overdispersed counts and fits with penalties. A term that itself has a penalty
    cannot be tested. The error then gives both fits' AIC, by their effective degrees of freedom.

    Parameters
    ----------
    smaller, larger : xarray.Dataset
        Results of one of `fit_rates`, `fit_panel` and `fit_visits`, for the same data. The
        smaller must be a special case of the larger, as ``"age"`` is of ``"age + duration"``
        and of ``"spline(age, 3)"``.

    Returns
    -------
    xarray.Dataset
        ``statistic``, ``df`` and ``p_value``; ``denominator_df``, which is infinite where the
        statistic is chi-squared; each ``fit``'s ``parameters``, ``log_likelihood`` and ``aic``;
        and the ``ratio`` of each ``added`` term, with its 95% limits. The attribute ``test``
        names the test, and ``conclusion`` gives the result as a sentence.

    Examples
    --------
    >>> import xarray as xr
    >>> import mslt_xr as mx
    >>> labels = {"age": [60, 61], "origin": ["alive"], "destination": ["dead"]}
    >>> deaths = xr.DataArray([[[10]], [[30]]], labels)
    >>> counts = xr.Dataset({"events": deaths, "exposure": ("age", [500, 500])})
    >>> test = mx.compare_fits(mx.fit_rates(counts, "1"), mx.fit_rates(counts, "age"))
    >>> round(float(test.statistic), 3), int(test.df), round(float(test.p_value), 4)
    (10.465, 1, 0.0012)
    """
    for fit in (smaller, larger):
        _check_whole(fit)
    _check_same_data(smaller, larger)
    embedding, offset = _embedding(smaller, larger)
    df = embedding.shape[0] - embedding.shape[1]
    likelihoods = np.array([float(fit["log_likelihood"]) for fit in (smaller, larger)])
    bases = {fit.attrs.get("likelihood_basis", "") for fit in (smaller, larger)}
    comparable = len(bases) == 1 and has_likelihood(smaller) and has_likelihood(larger)
    parameters = np.array([freedom_used(fit) for fit in (smaller, larger)])
    aic = 2 * parameters - 2 * likelihoods if comparable else np.full(2, np.nan)
    if is_penalised(smaller) or is_penalised(larger):
        _check_unpenalised(larger, embedding, aic)
        test = _wald_test(larger, embedding, offset)
    elif comparable:
        if likelihoods[1] < likelihoods[0] - SLACK:
            raise InputError(
                f"The larger fit has the lower log-likelihood, {likelihoods[1]:.4f} against "
                f"{likelihoods[0]:.4f}, so the smaller is no special case of it.",
                "Check that each covariate has the same values in both.",
            )
        ratio = max(2 * (likelihoods[1] - likelihoods[0]), 0.0)
        test = _Test("likelihood ratio", ratio, special.chdtrc(df, ratio))
    else:
        test = _wald_test(larger, embedding, offset)

    added = _added_terms(smaller, larger)
    ratios = added.attrs["ratio"]
    variables = {
        "statistic": ((), test.statistic, f"statistic of the {test.name} test"),
        "df": ((), df, "degrees of freedom"),
        "denominator_df": ((), test.denominator_df, "denominator degrees of freedom"),
        "p_value": ((), test.p_value, "chance of so large a statistic under the smaller fit"),
        "parameters": ("fit", parameters, "degrees of freedom used"),
        "log_likelihood": ("fit", likelihoods, "log-likelihood"),
        "aic": ("fit", aic, "Akaike's information criterion"),
        "ratio": ("added", added["ratio"].to_numpy(), ratios),
        "ratio_lower": ("added", added["lower"].to_numpy(), f"lower 95% limit of the {ratios}"),
        "ratio_upper": ("added", added["upper"].to_numpy(), f"upper 95% limit of the {ratios}"),
    }
    attrs = {"check": "compare_fits", "test": test.name, "conclusion": _conclusion(test, df)}
    return xr.Dataset(
        described(variables), {"fit": ["smaller", "larger"], **_labels_of(added)}, attrs
    )


def _check_whole(fit: Any) -> None:
    check_fit(fit, ["log_likelihood", "observed", "covariance", "design"], "compare_fits")
    if "data_fingerprint" not in fit.attrs or fit.attrs["parameters"] != estimated(fit).sum():
        raise InputError(
            "compare_fits takes whole fits, as the fitters return them, and this one has been "
            "cut or has lost its attributes.",
            "To test within one stratum, fit that stratum's data.",
        )
    if is_weighted(fit) and "influence" not in fit:
        raise InputError(
            "These counts are weighted, so their likelihood would overstate the evidence.",
            "Give the histories themselves to {fit_rates()}, with {age} and {weights}.",
        )


def _check_same_data(smaller: xr.Dataset, larger: xr.Dataset) -> None:
    rules = {
        "fitter": ("fitters", "Fit both formulas with one of them."),
        "survey_design": ("survey designs", "Give both the same {weights}, {cluster} and strata."),
        "misclassified": ("errors of reading", "An error of 0 is on the edge: compare their AIC."),
        "certain": ("sure visits", "Give both the same {certain}."),
    }
    for name, (what, remedy) in rules.items():
        if len(set(both := [fit.attrs.get(name, "none") for fit in (smaller, larger)])) > 1:
            raise InputError(f"The fits have different {what}: {listing(both)}.", remedy)
    same = smaller.attrs["data_fingerprint"] == larger.attrs["data_fingerprint"]
    if same and EXPOSURE in smaller:
        same = _same_counts(smaller["observed"], larger["observed"])
    if not same:
        raise InputError(
            "The fits are to different data, so their likelihoods cannot be compared.",
            "Fit both formulas to the same rows, with the same ages. If a covariate is missing "
            "for some people, leave them out of both.",
        )


def _same_counts(one: xr.DataArray, other: xr.DataArray) -> bool:
    """Tell whether events agree, summed over the strata and durations that the two do not share."""
    shared = [d for d in one.dims if d in other.dims and set(one[d].values) == set(other[d].values)]
    if f"{SEEN}age" in {*one.dims, *other.dims} - set(shared):
        return False
    one, other = (x.sum([dim for dim in x.dims if dim not in shared]) for x in (one, other))
    return bool(np.allclose(one, other.reindex_like(one).transpose(*one.dims), 1e-9, 1e-9))


def _embedding(smaller: xr.Dataset, larger: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """Give the matrix and offset from the smaller fit's parameters to the larger's, or refuse."""
    (few_ties, few_fixed), (many_ties, many_fixed) = map(parameters_of, (smaller, larger))
    few, many = few_ties.shape[1], many_ties.shape[1]
    if _moves(smaller) != _moves(larger):
        raise InputError(
            "The fits allow different moves. A rate of 0 lies on the edge of the larger model, "
            "where these tests do not hold.",
            "Give both the same {moves}, or compare their AIC.",
        )
    for dim in set(smaller["design"].dims) & set(larger["design"].dims) - {"term", ENTRY}:
        if not np.isin(smaller[dim], larger[dim]).any():
            raise InputError(
                f"The fits predict at different values of {dim!r}.", "Give both one {at}."
            )
    embedding, outside = find_nesting(smaller, larger)
    apart = [dim for dim in smaller["coefficient"].dims if dim not in larger["coefficient"].dims]
    if apart and (few >= many or outside.any()):
        name = apart[0]
        raise InputError(
            f"The first formula does not name {name!r}, so each of its strata has a fit of its "
            "own, and that is no special case of the second.",
            "To test whether {} matters, make the first fit from counts without it. To test "
            "whether the other terms differ by it, give the fits in the other order.",
            f"{name!r}",
        )
    if few > many and not find_nesting(larger, smaller)[1].any():
        raise InputError(
            f"The first fit has {few} coefficients and the second {many}.",
            "Give the smaller first.",
        )
    if outside.any():
        terms = smaller["term"].broadcast_like(smaller["coefficient"]).values
        lacking = dict.fromkeys(terms.ravel()[estimated(smaller)][outside].tolist())
        raise InputError(
            f"The fits are not nested: the second cannot reproduce the first's {listing(lacking)}.",
            "Write the larger formula as the smaller plus the terms to test, or compare the AIC "
            "that summary gives for each.",
        )
    wanted = np.c_[embedding @ few_ties, embedding @ few_fixed - many_fixed]
    found = many_ties.T @ wanted / many_ties.sum(axis=0)[:, None]
    if not np.allclose(many_ties @ found, wanted, 1e-6, 1e-6):
        raise InputError(
            "The fits are not nested: the second alone shares or fixes some coefficients.",
            "Give the smaller first, or compare the AIC that summary gives for each.",
        )
    if few == many:
        raise InputError(
            "The two fits are the same model, or differ only in their priors.",
            "Add the terms to test to the second, or compare the AIC that summary gives for each.",
        )
    return found[:, :-1], found[:, -1]


def _check_unpenalised(larger: xr.Dataset, embedding: np.ndarray, aic: np.ndarray) -> None:
    """Refuse to test added parameters that have a penalty, which has already drawn them to 0."""
    if not is_penalised(larger):
        return
    penalty = larger["penalty"].values.ravel()[estimated(larger)] @ parameters_of(larger)[0]
    if independent(embedding[penalty > 0].T @ embedding[penalty > 0]).sum() < (penalty > 0).sum():
        told = f" The AIC is {aic[0]:.2f} for the smaller fit and {aic[1]:.2f} for the larger."
        raise InputError(
            "The added terms have a penalty or a prior, so no test has a known distribution."
            + told * bool(np.isfinite(aic).all()),
            "Go by the AIC where there is one, and by the degrees of freedom in {summary()}.",
        )


def _moves(fit: xr.Dataset) -> set[tuple[Any, Any]]:
    values = schedule_of(fit)
    highest = values.max(set(values.dims) - set(MOVE_DIMS)).transpose(*MOVE_DIMS).to_series()
    return set(highest.index[highest > 0])


def _wald_test(larger: xr.Dataset, embedding: np.ndarray, offset: np.ndarray) -> _Test:
    """Test that the larger fit's coefficients lie where the smaller model can put them."""
    ties = parameters_of(larger)[0]
    means = ties @ sparse.diags_array(1 / ties.sum(axis=0))
    covariance = means.T @ _covariance(larger) @ means
    scale = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1))
    within = embedding / scale[:, None]
    contrasts = linalg.qr(within / np.linalg.norm(within, axis=0))[0][:, embedding.shape[1] :]
    contrasts /= scale[:, None]
    distance = (
        larger["coefficient"].values.ravel()[estimated(larger)] @ means - offset
    ) @ contrasts
    variance = contrasts.T @ covariance @ contrasts
    df, freedom = len(distance), design_freedom(larger.attrs)
    if df > freedom or np.linalg.eigvalsh(variance)[0] < 1e-12:
        raise InputError(
            f"There are too few independent clusters to test {df} coefficients at once.",
            "Test fewer: add the terms to one move at a time, or use fewer classes.",
        )
    wald = float(distance @ np.linalg.solve(variance, distance))
    if "imputations" in larger.attrs:
        between = flat_rows(larger, "imputed", larger["coefficient"].dims)[:, estimated(larger)]
        between = between @ means @ contrasts
        left = float(
            freedom_after(larger, np.trace(np.linalg.solve(variance, between.T @ between)) / df)
        )
        return _Test("pooled Wald", wald / df, special.fdtrc(df, left, wald / df), round(left, 1))
    if "overdispersed" in larger.attrs:
        return _Test(
            "overdispersed Wald", wald / df, special.fdtrc(df, freedom, wald / df), freedom
        )
    if np.isinf(freedom):
        return _Test("Wald", wald, special.chdtrc(df, wald))
    # Korn and Graubard's adjustment: the covariance is itself estimated from few clusters.
    left = freedom - df + 1
    statistic = wald * left / (freedom * df)
    return _Test("design-based Wald", statistic, special.fdtrc(df, left, statistic), left)


def _covariance(fit: xr.Dataset) -> np.ndarray:
    """Give the joint covariance of the estimated coefficients, in their flat order."""
    dims, (like, blocks) = fit["coefficient"].dims, covariance_blocks(fit)
    rows = np.vstack([flat_rows(fit, name, like.dims) for name in ("influence", "imputed")])
    at = like.copy(data=np.arange(like.size).reshape(like.shape)).transpose(*dims).values.ravel()
    at = at[estimated(fit)]
    rest = sparse.block_diag(list(blocks_less(blocks, rows)), "csr")[at][:, at]
    return rest + rows[:, at].T @ rows[:, at]


def _added_terms(smaller: xr.Dataset, larger: xr.Dataset) -> pd.DataFrame:
    few, many = coefficient_table(smaller), coefficient_table(larger)
    names = [name for name in ("origin", "destination", "term") if name in many]
    known = pd.MultiIndex.from_frame(many[names]).isin(pd.MultiIndex.from_frame(few[names]))
    return many[~known & (many["kind"] != "baseline")]


def _labels_of(added: pd.DataFrame) -> dict[str, Any]:
    """Label each added term in full. Its move and its meaning are kept apart too, for figures."""
    strata = fitted_apart(added)
    labels, meanings = [], []
    for row in added.to_dict("records"):
        stratum = in_stratum({name: row[name] for name in strata})
        labels.append(f"{move_in_words(row, role_of(row['term']))}{stratum}: {row['meaning']}")
        role = {"misread": "being misread, ", "initial": "at first, "}.get(role_of(row["term"]), "")
        meanings.append(f"{role}{row['meaning']}{stratum}")
    ends = [end for end in ("origin", "destination") if end in added and len(added)]
    return {
        "added": np.array(labels, str),
        "meaning": ("added", np.array(meanings, str)),
        **{end: ("added", label_array(added[end].tolist())) for end in ends},
    }


def _conclusion(test: _Test, df: int) -> str:
    verdict = "improve" if test.p_value < 0.05 else "do not clearly improve"
    freedom = f"{df}" if np.isinf(test.denominator_df) else f"{df} and {test.denominator_df:g}"
    chance = p_in_words(test.p_value)
    chance = chance.replace("<", "< ") if "<" in chance else f"= {chance}"
    return (
        f"The added terms {verdict} the fit at the 5% level: {test.name} statistic "
        f"{test.statistic:.4g} on {freedom} degree{'s' * (freedom != '1')} of freedom, "
        f"p {chance}."
    )
