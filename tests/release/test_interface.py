"""Each release's names, arguments and flags are all still there. More may be added."""

import inspect
import json
from operator import attrgetter

import pytest

import mslt_xr as mx
from tests.release import interface
from tests.release.results import FROZEN

RELEASED = {
    path.parent.name: json.loads(path.read_text(encoding="utf-8"))
    for path in sorted(FROZEN.glob("*/interface.json"))
}


def released_in(part):
    """List each function or command of each release, with its arguments or flags."""
    return [
        pytest.param(name, described, id=f"{release}-{name}")
        for release, parts in RELEASED.items()
        for name, described in parts[part].items()
        if described
    ]


def of_kind(arguments, kind):
    return [argument for argument in arguments if argument["kind"] == kind]


@pytest.mark.parametrize("release", RELEASED)
def test_every_name_is_still_public(release):
    assert set(RELEASED[release]["names"]) <= set(interface.public_names())
    assert inspect.ismodule(mx.plot)
    assert issubclass(mx.InputError, ValueError)
    assert isinstance(mx.__version__, str)


@pytest.mark.parametrize(("name", "released"), released_in("names"))
def test_arguments_keep_their_kind_order_and_default(name, released):
    today = interface.arguments_of(attrgetter(name)(mx))

    positional = of_kind(released, "POSITIONAL_OR_KEYWORD")
    assert [argument["name"] for argument in today[: len(positional)]] == [
        argument["name"] for argument in positional
    ]
    names = [argument["name"] for argument in released]
    kept = [argument for argument in today if argument["name"] in names]
    assert [argument["name"] for argument in kept] == names
    for before, after in zip(released, kept, strict=True):
        assert after["kind"] == before["kind"], before["name"]
        if before["default"] != "required":
            assert after["default"] == before["default"], before["name"]

    added = [argument for argument in today if argument not in kept]
    named = [argument for argument in added if not argument["kind"].startswith("VAR_")]
    assert [argument["name"] for argument in named if argument["default"] == "required"] == []


@pytest.mark.parametrize(("command", "released"), released_in("commands"))
def test_flags_keep_their_spelling_and_default(command, released):
    today = interface.flags_of(interface.find_command(command))

    assert set(released) <= set(today)
    for flag, before in released.items():
        after = today[flag]
        assert (after["default"], after["values"]) == (before["default"], before["values"]), flag
        assert after["required"] <= before["required"], flag
        assert after["repeatable"] >= before["repeatable"], flag
        if after["choices"]:
            assert set(before["choices"]) <= set(after["choices"]), flag
    assert [flag for flag in today.keys() - released.keys() if today[flag]["required"]] == []
