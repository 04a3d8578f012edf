import matplotlib.pyplot as plt
import pytest

import mslt_xr as mx
from mslt_xr.plot.files import write_figures
from tests.support import random_rates

ALL = ["occupancy", "state_probability", "first_passage", "expectancy", "diagram"]


@pytest.mark.parametrize(
    ("make", "names"),
    [
        (lambda r: mx.semi_markov(r, chunks="auto"), ALL),
        (lambda r: mx.markov(r).sel(origin="s0", entry_age=21, destination="s1"), ALL[:4]),
        (lambda r: mx.markov(r.expand_dims(draw=3), variables=["l"]), ["occupancy", "survivors"]),
        (lambda r: mx.cohort(r, radix=1, by_time_in_state=True), [ALL[0], *ALL[3:]]),
        (lambda r: mx.birth_death(r, radix=1), ["occupancy", "expectancy"]),
    ],
)
@pytest.mark.filterwarnings("ignore:The default model")
def test_each_kind_of_table_gives_the_figures_that_it_can(make, names, tmp_path):
    paths = write_figures(make(random_rates(live=2, durations=None)), tmp_path / "new", "png")
    assert [path.stem for path in paths] == names
    assert sorted((tmp_path / "new").iterdir()) == sorted(paths)
    assert all(path.read_bytes().startswith(b"\x89PNG") for path in paths)
    assert not plt.get_fignums()


def test_labels_never_name_a_file(tmp_path):
    states = ["../up", "a/b"]
    rates = random_rates(live=2, absorbing=0, region=2)
    rates = rates.assign_coords(origin=states, destination=states, region=["..", "$x^$"])
    write_figures(mx.semi_markov(rates, variables=["e"]), tmp_path / "figures", "svg")
    written = sorted(path.name for path in tmp_path.rglob("*"))
    assert written == ["expectancy_1.svg", "expectancy_2.svg", "figures"]


def test_a_refusal_writes_nothing(tmp_path):
    table = mx.semi_markov(random_rates(region=40), variables=["P"])
    with pytest.raises(mx.InputError, match=r"40 panels.*select"):
        write_figures(table, tmp_path / "figures", "pdf")
    with pytest.raises(mx.InputError, match="nothing to draw"):
        write_figures(table.isel(region=0, duration=1), tmp_path / "figures", "pdf")
    with pytest.raises(mx.InputError, match="Unknown format"):
        write_figures(table, tmp_path / "figures", "../png")
    assert not list(tmp_path.iterdir())
