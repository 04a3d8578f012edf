"""The flags of misread states, shared terms, priors and imputations give what Python gives."""

import shlex

import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import mslt_xr as mx
from mslt_xr.cli.commands import commands
from mslt_xr.cli.messages import in_command
from mslt_xr.core.remedies import Option
from tests.fitting.test_silent_faults import yearly_counts
from tests.fitting.visits.invented import cognition_rates, cognition_survey

MOVES = list(cognition_rates())


def fitted(source, flags, folder):
    output = folder / "fit.nc"
    result = CliRunner().invoke(
        commands, ["fit", str(source), "-o", str(output), *shlex.split(flags)]
    )
    assert result.exit_code == 0, result.output
    with mx.load(output) as saved:
        return saved.compute()


def test_a_panel_with_every_option(tmp_path):
    panel = cognition_survey(500, 1).assign(w=lambda rows: rows["age"].round() / 70)
    paths = [tmp_path / "1.csv", tmp_path / "2.csv"]
    panel.to_csv(paths[0], index=False)
    panel.assign(sex=panel["sex"].where(panel["id"] % 5 > 0, "male")).to_csv(paths[1], index=False)
    options = {
        "moves": MOVES,
        "shared": {"sex": MOVES[1:]},
        "prior": {(MOVES[0], "sex"): (0, 0.5)},
        "initial": "age",
        "wave_weights": "w",
    }
    flags = " ".join(in_command(Option(name, value)) for name, value in options.items())
    flags += " --misclassified dementia normal --error normal dementia 0.04 --formula 'age + sex'"
    ours = fitted(paths[0], f"{flags} --imputation {shlex.quote(str(paths[1]))}", tmp_path)
    errors = {("dementia", "normal"): "1", ("normal", "dementia"): 0.04}
    copies = [pd.read_csv(path) for path in paths]
    python = mx.fit_visits(copies, "age + sex", misclassified=errors, **options)
    for name in ("rate", "standard_error", "misclassification", "true_share"):
        xr.testing.assert_allclose(ours[name], python[name])


@pytest.mark.parametrize(
    "option", [{"cluster": "year"}, {"overdispersed": True}, {"overdispersed": False}]
)
def test_counts_with_wider_errors(option, tmp_path):
    counts = yearly_counts(0)
    mx.save(counts, tmp_path / "counts.nc")
    flags = (
        f"--formula 'age + year' --prior age=0,1 {in_command(Option(*next(iter(option.items()))))}"
    )
    python = mx.fit_rates(counts, "age + year", prior={"age": (0, 1)}, **option)
    ours = fitted(tmp_path / "counts.nc", flags, tmp_path)
    xr.testing.assert_allclose(
        ours.standard_error.dropna("destination"), python.standard_error.dropna("destination")
    )
