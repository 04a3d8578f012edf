"""From a raw file to a report, and in parts."""

import pandas as pd
import pytest
import xarray as xr

import mslt_xr as mx
from tests.archive.test_archive import read
from tests.archive.test_fits import DESIGN, MOVES, invented_histories, invented_panel
from tests.cli.test_commands import PALLONI, run
from tests.support import assert_close, random_rates

SURVEY = "--weights weight --cluster psu"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def done(line):
    result = run(*line.split())
    assert (result.exit_code, result.stderr) == (0, "")
    return result.stdout


def refused(line):
    result = run(*line.split())
    assert result.exit_code == 1
    return result.stderr


@pytest.mark.filterwarnings("ignore:The fit chose its own ages")
def test_a_survey_becomes_a_report_in_three_commands(tmp_path):
    panel = invented_panel().replace({"F": "<b>F"})
    panel.to_csv("survey.csv", index=False)
    moves = " ".join(f"--move {a} {b}" for a, b in MOVES)
    assert "Persons: 120" in done(
        f"fit survey.csv --formula sex {SURVEY} {moves} --exact= -o fit.nc"
    )
    built = done("build fit.nc --model markov --entry-age 60 --draws 20 --seed 3 -o table.nc")
    done("report table.nc --title Health -o report.html")
    done("export table.nc --expectancies -o table.csv")

    fit = mx.fit_visits(panel, "sex", moves=MOVES, exact=[], **DESIGN)
    draws, estimate = (mx.markov(s, entry_age=60) for s in (mx.draw(fit, 20, seed=3), fit))
    assert_close(read("table.nc"), draws, 1e-9)
    cell = mx.expectancy_table(draws, estimate=estimate).iloc[0, 0]
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    for text in (built, done("show table.nc"), page, (tmp_path / "table.csv").read_text()):
        assert cell in text
    for part in ("Health", "Persons: 120", "rate ratio", "<img", "&lt;b&gt;F"):
        assert part in page
    assert "<b>F" not in page
    assert "rate ratio" in done("show fit.nc")
    assert "mslt-xr build fit.nc" in refused("report fit.nc -o report.html")


@pytest.mark.filterwarnings("ignore:The fit chose its own ages")
def test_histories_counts_and_waves_are_told_apart():
    invented_histories().to_csv("histories.csv", index=False)
    histories = mx.read_histories("histories.csv")
    done(f"fit histories.csv --formula age+sex {SURVEY} --at age=60:70:2 -o fit.nc")
    at = {"age": range(60, 71, 2)}
    fit = mx.fit_rates(histories, "age+sex", age=range(60, 66), by="sex", at=at, **DESIGN)
    assert_close(read("fit.nc"), fit[["rate", "standard_error"]])
    assert "--duration 0,1,2,5" in refused("fit histories.csv --formula duration -o fit.nc")
    assert "--move does not apply" in refused("fit histories.csv --move a b -o fit.nc")

    counts = mx.count_histories(histories, age=range(60, 66))
    mx.save(counts, "counts.nc")
    done("fit counts.nc --formula age --move-formula ill well 1 -o fit.nc")
    formulas = dict.fromkeys(MOVES, "age") | {("ill", "well"): "1"}
    assert_close(read("fit.nc").rate, mx.fit_rates(counts, formulas).rate)

    invented_panel().to_csv("panel.csv", index=False)
    done("fit panel.csv --formula origin+age -o fit.nc")
    done("build fit.nc -o table.nc")
    assert_close(read("table.nc"), mx.semi_markov(mx.fit_panel("panel.csv", "origin+age")))


def test_a_wide_file_with_dates_and_missed_visits(tmp_path):
    (tmp_path / "wide.csv").write_text(
        "id,birth_date,date1,state1,date2,state2,date3,state3,death_date\n"
        "1,1940-01-01,2000-01-01,well,,,2004-01-01,well,2008-01-01\n"
        "2,1940-01-01,2000-01-01,well,2008-01-01,well,2012-01-01,well,\n"
    )
    printed = done("fit wide.csv --formula 1 --move well dead --at age=60:62,63+ -o fit.nc")
    assert "Persons: 2" in printed
    deaths = read("fit.nc").rate.sel(origin="well", destination="dead")
    assert deaths.age_end.values.tolist() == [61, 62, 63, float("inf")]
    assert deaths.values == pytest.approx(1 / 20, rel=1e-4)


def test_tables_from_the_commands_fits_and_from_draws_are_exact():
    counts = mx.count_histories(invented_histories(), age=range(60, 66))
    mx.save(counts, "counts.nc")
    fit = mx.fit_rates(counts, "age")
    mx.save(fit, "from_python.nc")
    done("fit counts.nc --formula age -o fit.nc")
    build = "--entry-age 60 --variables e -o table.nc"
    done(f"build fit.nc {build}")
    assert_close(read("table.nc"), mx.continuous_time(fit, entry_age=60, variables=["e"]))
    for line, model in {
        "counts.nc --draws 2 --missing zero": "continuous_time",
        "fit.nc --model semi_markov": "semi_markov",
        "from_python.nc": "semi_markov",
    }.items():
        assert f"Wrote table.nc ({model})" in run(*f"build {line} {build}".split()).stdout


def test_labels_reach_the_tables_the_figures_and_the_report(tmp_path):
    (tmp_path / "counts.csv").write_text(
        "sex,age,origin,destination,events,exposure\n0,60+,1,2,50,1000\n1,60+,1,2,100,1000\n"
    )
    words = "--label 1=Alive --label sex:1=Men --label sex:0=Women --label sex=Gender"
    done("fit counts.csv --formula sex -o fit.nc")
    done(f"export fit.nc {words} -o terms.csv")
    ratio = pd.read_csv("terms.csv").iloc[1]
    assert ratio.tolist()[:4] == ["Alive", 2, "Gender Men, against Women", pytest.approx(2)]
    done("build fit.nc --variables e -o table.nc")
    done("export table.nc --expectancies --label 1=Alive --label sex:0=Women -o years.csv")
    assert pd.read_csv("years.csv")[["sex", "Alive"]].values.tolist() == [["Women", 20], ["1", 10]]
    done(f"plot table.nc {words} --format svg -o figures")
    assert "Women" in (tmp_path / "figures" / "expectancy_1.svg").read_text(encoding="utf-8")
    done(f"report table.nc {words} -o report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Gender Men, against Women" in page
    assert "against those observed" in page
    assert "Unknown sex '3'" in refused("report table.nc --label sex:3=x -o report.html")
    assert "--expectancies" in refused(f"export table.nc {words} -o years.csv")


def test_draws_of_counts(tmp_path):
    text = "age,origin,destination,events,exposure\n60,a,d,0,0\n61+,a,d,50,100\n"
    (tmp_path / "counts.csv").write_text(text)
    done("build counts.csv --model markov --missing zero --draws 400 --seed 1 -o table.nc")
    e = read("table.nc").e.sel(origin="a", destination="a")
    assert_close(e.sel(entry_age=60), 1 + e.sel(entry_age=61))
    assert (1 / e.sel(entry_age=61)).std() == pytest.approx(50**0.5 / 100, rel=0.1)
    assert "needs a fit or counts" in refused(f"build {PALLONI} --draws 5 -o table.nc")
    assert "Add --seed" in refused("build counts.csv --draws 5 --parts -o parts")


def test_the_exact_model():
    printed = done(
        f"build {PALLONI} --model continuous_time --tolerance 1e-4 --entry-age 0 -o t.nc"
    )
    assert "married 1.374 0.557 13.069" in " ".join(printed.split())
    assert "Live states: 'non_union'" in " ".join(printed.split())
    assert '"tolerance": 0.0001' in read("t.nc").attrs["options"]
    assert "--model continuous_time" in refused(f"build {PALLONI} --tolerance 1e-4 -o t.nc")


def test_the_ordinary_table_takes_its_own_options(tmp_path):
    text = "age,origin,destination,rate\n0,a,d,0.05\n1-4,a,d,0.004\n5+,a,d,0.02\n"
    (tmp_path / "rates.csv").write_text(text)
    build = "build rates.csv --model ordinary_table -o table.nc"
    advice = refused(f"{build} --infant coale_demeny")
    assert "--infant-sex female, --infant-sex male" in advice
    for flags, options in {
        "--infant coale_demeny --infant-sex male": {"infant": "coale_demeny", "sex": "male"},
        "--ax midpoint": {"ax": "midpoint"},
        "--ax 0=0.1 --ax 1=1.5": {"ax": {0: 0.1, 1: 1.5}},
    }.items():
        done(f"{build} {flags}")
        assert_close(read("table.nc").e, mx.ordinary_table(mx.read_rates("rates.csv"), **options).e)
    assert "--infant-sex does not apply" in refused("build rates.csv --infant-sex male -o table.nc")


@pytest.mark.parametrize(
    ("columns", "values"), [("rate", "0.1"), ("probability", "0.1"), ("events,exposure", "1,10")]
)
def test_the_account_follows_the_flag_for_the_last_age(tmp_path, columns, values):
    for last, flag, is_closed in [("61", "--open-ended", False), ("61+", "--closed", True)]:
        rows = f"60,a,d,{values}\n{last},a,d,{values}\n"
        (tmp_path / "input.csv").write_text(f"age,origin,destination,{columns}\n{rows}")
        assert ("closed at 62" in done(f"build input.csv {flag} -o table.nc")) == is_closed


def test_examples():
    done("example survey -o survey.csv")
    assert pd.read_csv("survey.csv").shape == mx.example("survey").shape
    for name in ("illness.csv", "illness.nc"):
        done(f"example illness -o {name}")
        xr.testing.assert_equal(mx.read_rates(name), mx.example("illness"))
    assert "End its name in .csv" in refused("example survey -o survey.nc")
    assert "Did you mean" in refused("example surveys -o survey.csv")


def test_every_job_takes_a_folder_of_parts(tmp_path):
    rates = random_rates(region=4)
    rates.to_netcdf("rates.nc")
    build = "build rates.nc -o table --parts --chunks region=1 --variables l,L,e --entry-age 20"
    assert "Wrote 2 of the 4 parts" in done(f"{build} --share 2/2")
    assert "2 of its 4 parts are missing" in refused("show table")
    assert "2 had been written before" in done(build)
    assert "other options" in refused(f"{build} --method linear")
    assert "region='region3'" in done("show table")
    done("export table -o table.csv")
    done("plot table -o figures --select region=region1 --select origin=s0")
    done("join table -o table.nc")
    done("build table -o again.nc --variables e --entry-age 20")
    table = mx.semi_markov(rates, variables=["l", "L", "e"], entry_age=20)
    assert_close(mx.rebuild("table.nc"), table)
    assert_close(table, read("table.nc"))
    assert_close(table, read("again.nc"))
    assert len(pd.read_csv("table.csv")) == len(mx.life_table(table))
    assert "is the input" in refused("build table -o table --parts")
    assert "in a folder of parts" in refused("join table -o table/part-000000.nc")


@pytest.mark.parametrize("write", [mx.save, xr.Dataset.to_netcdf])
def test_no_job_destroys_its_input(tmp_path, write):
    rates = random_rates(durations=None)
    counts = xr.Dataset({"events": 1000 * rates, "exposure": 1000 + 0 * rates.sum("destination")})
    write(counts, "counts.nc")
    write(rates.to_dataset(), "rates.nc")
    mx.save(mx.fit_rates(counts, "C(age)"), "fit.nc")
    mx.save(mx.markov(rates), "table.nc")
    (tmp_path / "table.html").hardlink_to(tmp_path / "table.nc")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for line in (
        "build counts.nc -o counts.nc",
        f"build rates.nc -o ../{tmp_path.name}/rates.nc",
        "build fit.nc -o fit.nc",
        "build table.nc -o table.nc --absorbing s2",
        "fit counts.nc -o counts.nc",
        "export table.nc -o table.html",
        "report table.nc -o table.html",
    ):
        assert "is the input" in refused(line)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
