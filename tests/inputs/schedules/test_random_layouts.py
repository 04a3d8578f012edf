"""Known tables, written in random layouts, units and scales, come back equal or are reported."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest

import mslt_xr as mx

SCALES = {
    1: [""],
    100: ["(%)", "in per cent", "x 100", "pct"],
    1000: ["per 1000", "(\u2030)", "x 10^3", "pour mille", "/1000", "in thousandths"],
    100_000: ["per 100,000", "per 100k", "je 100 000", "*1e5"],
}
PERIODS = {1: ["", "", "per year"], 12: ["per month", "monthly", "pro Monat"], 52: ["per week"]}
EXTRAS = {"se": 0.001, "source": "registry", "n_obs": 17.5, "version": "final", "weight": 1.25}


def write(random):
    """Give a file's text, the reader, and the yearly rates by sex, age and cause behind it."""

    def choose(options):
        return list(options)[random.integers(len(options))]

    causes = choose([["dead"], ["dead"], ["cancer", "other"]])
    ages = np.arange(40, 90, width := choose([1, 5]))
    rates = random.uniform(0.5, 1.5, (2, 1, len(causes))) * 0.002 * 1.09 ** (ages[:, None] - 40)
    kind = choose(["rate", "probability"]) if causes == ["dead"] else "rate"
    scale, parts = choose(SCALES), choose([1, 1, 12, 52])
    period = choose(PERIODS[parts])
    values = rates / parts
    if kind == "probability":
        values = -np.expm1(-rates * (1 / parts if period else width))
    labels = [f"{age}-{age + 4}" for age in ages] if width == 5 else ages
    index = pd.MultiIndex.from_product([["Female", "Male"], labels, causes])
    frame = pd.Series(values.ravel() * scale, index).rename_axis(["sex", "age", "to"])

    unit, place = f"{choose(SCALES[scale])} {period}".strip(), choose("hhtnc")
    name = choose({"rate": ["rate", "mx"], "probability": ["probability", "qx"]}[kind])
    form = choose(["long", "sexes", "side by side", "moves"])
    in_header = f" {unit}" * (place == "h")
    if form == "long":
        frame = frame.rename(name + in_header).reset_index().sample(frac=1, random_state=random)
    elif form == "moves":
        frame = (
            frame.unstack("to").rename(columns=lambda to: f"alive->{to}{in_header}").reset_index()
        )
    elif form == "sexes":
        frame = (
            frame.unstack("sex")
            .rename(columns=lambda sex: f"{name} {sex}{in_header}")
            .reset_index()
        )
    else:
        tables = [frame[sex].rename(name + in_header).reset_index() for sex in ("Female", "Male")]
        frame = pd.concat([tables[0], tables[1].drop(columns="to")], axis=1)
    for extra in random.choice(list(EXTRAS), random.integers(3), replace=False):
        frame[str(extra)] = EXTRAS[extra]
    if place == "c":
        frame[choose(["unit", "comment"])] = unit
    separator, mark = choose([(",", "."), (";", ","), ("\t", ".")])
    text = frame.to_csv(index=False, sep=separator, decimal=mark, float_format="%.10g")
    if form == "side by side":
        text = f"Female{separator * 3}Male\n{text}"
    if place == "t":
        text = f"{kind.title()} {unit}\n\n{text}"
    if place == "n":
        text += f"\nNote: all values are {unit}\n"
    return text, mx.read_rates if kind == "rate" else mx.read_probabilities, rates


@pytest.mark.slow
def test_each_comes_back_equal_or_is_reported():
    random, quiet = np.random.default_rng(22), 0
    for _ in range(150):
        text, read, expected = write(random)
        with warnings.catch_warnings(record=True) as reports:
            warnings.simplefilter("always")
            try:
                schedule = read(io.StringIO(text))
            except mx.InputError:
                continue
        # A word about an extra column excuses nothing.
        if all("is not needed" in str(report.message) for report in reports):
            quiet += 1
            rates = schedule if read is mx.read_rates else mx.to_rates(schedule)
            actual = rates.sortby(["sex", "destination"]).drop_sel(destination="alive")
            np.testing.assert_allclose(actual[:, :, 0], expected, rtol=1e-6, err_msg=text[:300])
    assert quiet > 50
