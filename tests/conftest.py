"""Mark the slow tests by one rule, for `make quick`.

A test function gets half a second of the quick run. Of one that takes longer, as many cases as fit
stay in, evenly spread, and the others are marked slow. `make times` measures them again.
"""

import json
from collections import Counter, defaultdict
from pathlib import Path

import pytest

TIMES = Path(__file__).with_name("times.json")
ALLOWED = 0.5

measured = Counter()


def function_of(test):
    return test.nodeid.partition("[")[0]


def pytest_addoption(parser):
    parser.addoption("--record-times", action="store_true", help=f"write {TIMES.name}")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    times = json.loads(TIMES.read_text(encoding="utf-8"))
    cases_of = defaultdict(list)
    for item in items:
        cases_of[function_of(item)].append(item)
    for function, cases in cases_of.items():
        share = ALLOWED / times.get(function, ALLOWED)
        for number, case in enumerate(cases):
            if int(share * (number + 1)) == int(share * number):
                case.add_marker(pytest.mark.slow)


def pytest_runtest_logreport(report):
    measured[function_of(report)] += report.duration


def pytest_sessionfinish(session):
    if session.config.getoption("record_times") and not hasattr(session.config, "workerinput"):
        slow = {name: round(time, 1) for name, time in sorted(measured.items()) if time > ALLOWED}
        TIMES.write_text(json.dumps(slow, indent=0) + "\n", encoding="utf-8")
