"""Lists of imputed data sets, against Rubin's rules worked by hand, and weights by wave."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import mslt_xr as mx
from tests.fitting.invented import invented_panel
from tests.fitting.survey.invented import DESIGN, invented_lives
from tests.fitting.visits.invented import ageing_rates, invent_survey

MOVES = list(ageing_rates())


def imputed(records, count=4):
    """Draw the sex of a third of the persons afresh, in each copy."""
    levels, ids = records["sex"].unique().tolist(), records["id"].to_numpy()
    draws = np.random.default_rng(0).choice(levels, (count, ids.max() + 1))
    return [records.assign(sex=np.where(ids % 3, records["sex"], own[ids])) for own in draws]


FITS = {
    "visits": (lambda x: mx.fit_visits(x, "age + sex", moves=MOVES), lambda: invent_survey(500, 1)),
    "panel": (lambda x: mx.fit_panel(x, "origin + age + sex"), lambda: invented_panel(500)),
    "rates": (
        lambda x: mx.fit_rates(x, "sex", age=[60, 65, 70], by="sex", **DESIGN),
        invented_lives,
    ),
}


@pytest.mark.parametrize("name", FITS)
def test_fits_are_pooled_by_rubins_rules(name, tmp_path):
    fit, copies = FITS[name][0], imputed(FITS[name][1]())
    pooled, each = fit(copies), [fit(own) for own in copies]
    coefficients, errors = (
        xr.concat([x[v] for x in each], "m") for v in ("coefficient", "standard_error")
    )
    between = 1.25 * coefficients.var("m", ddof=1, skipna=False)
    np.testing.assert_allclose(pooled.coefficient, coefficients.mean("m"), atol=1e-9)
    np.testing.assert_allclose(pooled.standard_error**2, (errors**2).mean("m") + between, 1e-6)
    sums = xr.dot(pooled.design, pooled.coefficient.fillna(0), dim="term")
    schedule = pooled["probability" if name == "panel" else "rate"]
    odds = np.exp(sums).where(schedule > 0, 0)
    odds = odds / odds.sum("destination") if name == "panel" else odds
    np.testing.assert_allclose(schedule, odds.transpose(*schedule.dims))

    mx.save(pooled, tmp_path / "fit.nc")
    with mx.load(tmp_path / "fit.nc") as saved:
        drawn = mx.draw(saved, 1500, seed=1).compute()
        assert "Imputations" in str(mx.summary(saved))
    if name != "panel":
        ratio = np.log(
            drawn.isel(sex=1, age=0)
            / drawn.isel(sex=0, age=0).where(schedule.isel(sex=0, age=0) > 0)
        )
        error = pooled.standard_error.isel(term=1)
        np.testing.assert_allclose(ratio.std("draw", skipna=False), error, rtol=0.07)


def test_intervals_and_tests_have_rubins_degrees_of_freedom():
    copies = imputed(invent_survey(500, 1))
    smaller, larger = (
        mx.fit_visits(
            copies, {MOVES[1]: x} | dict.fromkeys(MOVES[::2] + MOVES[3:], "age"), moves=MOVES
        )
        for x in ("age", "age + sex")
    )
    own = larger.sel(origin="healthy", destination="dead", term="sex[T.male]")
    freedom, score = (
        3 / float(own.missing_information) ** 2,
        float(own.coefficient / own.standard_error),
    )
    test = mx.compare_fits(smaller, larger)
    assert test.p_value == pytest.approx(2 * stats.t.sf(abs(score), freedom))
    upper = own.coefficient + stats.t.ppf(0.975, freedom) * own.standard_error
    assert test.ratio_upper.item() == pytest.approx(np.exp(upper))


def test_all_copies_keep_the_first_ones_knots_and_cells():
    panel = invent_survey(500, 1)
    copies = [panel, panel.assign(income=panel["income"] * np.where(panel["id"] % 3, 1, 1.3))]
    pooled = mx.fit_visits(copies, "spline(income, 2)", moves=MOVES)
    first = mx.fit_visits(panel, "spline(income, 2)", moves=MOVES)
    xr.testing.assert_allclose(pooled.design, first.design)
    with pytest.raises(mx.InputError, match=r"Imputation 2: The 'income' of id 1 is empty"):
        mx.fit_visits(
            [panel, panel.assign(income=panel["income"].mask(panel["id"] == 1))],
            "income",
            moves=MOVES,
        )


def test_a_missing_covariate_is_offered_imputations_or_a_domain():
    panel = invent_survey(480, 4, clustered=True)
    lacking = panel.assign(sex=panel["sex"].mask(panel["id"] % 9 == 0), known=panel["id"] % 9 > 0)
    with pytest.raises(mx.InputError, match=r"list of data sets in which it is imputed.*domain="):
        mx.fit_visits(lacking, "age + sex", moves=MOVES)
    within = mx.fit_visits(lacking, "age + sex", moves=MOVES, domain="known")
    alone = mx.fit_visits(lacking[lacking["known"]], "age + sex", moves=MOVES)
    np.testing.assert_allclose(within.rate, alone.rate, rtol=1e-4)


def test_weights_by_wave_weigh_each_gap_as_a_person_of_its_own():
    panel = invent_survey(400, 3, missed=0)
    panel["w"] = np.random.default_rng(0).uniform(1, 4, len(panel))
    with pytest.warns(mx.InputWarning, match="changes between the visits") as caught:
        mx.fit_visits(panel, moves=MOVES, weights="w")
    fit = mx.fit_visits(panel, moves=MOVES, **caught[0].message.remedy.options)
    ends = np.flatnonzero(panel.duplicated("id"))
    gaps = panel.iloc[np.c_[ends - 1, ends].ravel()]
    gaps = gaps.assign(
        person=gaps["id"], id=np.repeat(ends, 2), w=np.repeat(panel["w"].values[ends], 2)
    )
    apart = mx.fit_visits(gaps, moves=MOVES, weights="w", cluster="person")
    for name in ("rate", "standard_error", "log_likelihood"):
        np.testing.assert_allclose(fit[name], apart[name], rtol=1e-3)

    # Surveys give the dead no weight, and they keep their last.
    dead = panel["state"] == "dead"
    fits = [
        mx.fit_visits(panel.assign(w=panel["w"].mask(dead, w)), moves=MOVES, wave_weights="w")
        for w in (0, panel["w"].shift())
    ]
    np.testing.assert_allclose(fits[0].rate, fits[1].rate)
