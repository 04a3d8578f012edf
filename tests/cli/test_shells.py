"""The command in the shells and spreadsheets of Windows."""

import re
import sys
from unittest.mock import Mock

import click
import pandas as pd
import pytest

import mslt_xr as mx
from mslt_xr import cli
from mslt_xr.core.remedies import typed
from tests.manual.pages import PAGES, blocks


def test_stars_and_tildes_are_not_expanded(monkeypatch):
    options, module = {}, sys.modules[cli.main.__module__]
    for name in ("gc", "signal"):
        monkeypatch.setattr(module, name, Mock())
    monkeypatch.setattr(click.Group, "main", lambda *_, **given: options.update(given))
    cli.main()
    assert options == {"windows_expand_args": False}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manuals_commands_can_be_pasted_into_any_shell(page):
    """Only double quotes work in all, and PowerShell takes a bare comma for a list."""
    commands = "".join(code for language, code in blocks(page) if language == "sh")
    for line in commands.splitlines():
        unquoted = re.sub(r'"[^"$`]+"', "", line)
        assert not re.search(r"""[\\'"#$`,;*&|()<>@{}]""", unquoted), line


@pytest.mark.parametrize("platform", ["linux", "win32"])
def test_advice_is_quoted_for_any_shell(monkeypatch, platform):
    monkeypatch.setattr(sys, "platform", platform)
    assert typed("--absorbing", "in care", [1, 2], "José") == '--absorbing "in care" "1,2" José'


@pytest.mark.parametrize(("label", "start"), [("Zürich", b"\xef\xbb\xbfcity"), ("Bern", b"city")])
def test_excel_can_tell_that_a_csv_file_has_accents(tmp_path, label, start):
    mx.export(pd.DataFrame({"e": [1.5]}, pd.Index([label], name="city")), tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_bytes().startswith(start)
    assert pd.read_csv(tmp_path / "a.csv")["city"].tolist() == [label]
