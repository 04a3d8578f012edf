from concurrent.futures import ThreadPoolExecutor

import matplotlib

import mslt_xr as mx


def test_reports_from_several_threads_leave_matplotlibs_settings_alone(tmp_path):
    table = mx.markov(mx.example("palloni"), entry_age=0)
    before = matplotlib.rcParams.copy()
    paths = [tmp_path / f"{number}.html" for number in range(3)]
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda path: mx.report(table, path), paths))
    for name in ("svg.fonttype", "svg.hashsalt"):
        assert matplotlib.rcParams[name] == before[name]
    assert len({path.read_bytes() for path in paths}) == 1
