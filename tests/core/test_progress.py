"""Long work shows one line on a terminal, and nothing in a pipe."""

import io
import sys
import time

import numba
import pytest

import mslt_xr as mx
from mslt_xr.core import progress as module
from mslt_xr.core.progress import progress
from mslt_xr.kernels import jit
from tests.archive.test_fits import FITS


class Terminal(io.StringIO):
    def isatty(self):
        return True


def wait_for(words, screen):
    deadline = time.monotonic() + 30
    while words not in screen.getvalue():
        assert time.monotonic() < deadline, screen.getvalue()
        time.sleep(0.01)


def test_a_terminal_shows_nested_work_and_is_left_clean(monkeypatch):
    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    with progress("Fitting", wait=0), progress("Replicates", 4, wait=0) as advance:
        advance()
        wait_for("| Replicates: 25%", screen)
    *_, last, cleared, end = screen.getvalue().split("\r")
    assert last.startswith("Fitting: 00:")
    assert (cleared, end) == (" " * len(last.rstrip()), "")


@pytest.mark.parametrize(("stream", "wait"), [(io.StringIO, 0), (Terminal, 60)])
def test_a_pipe_and_short_work_show_nothing(monkeypatch, stream, wait):
    monkeypatch.setattr(sys, "stderr", screen := stream())
    with progress("Fitting", wait=wait):
        time.sleep(0.3)
    assert screen.getvalue() == ""


def test_fits_and_draws_report_their_work(monkeypatch):
    ended, remove = [], module._line.remove

    def watch(job):
        ended.append(module._line._works.get(job))
        remove(job)

    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr(module._line, "remove", watch)
    for fit in FITS.values():
        mx.draw(fit(), 7, seed=1, chunks=3).compute()
    reports = [(work.what, work.done) for work in ended if work and work.wait]
    assert reports == [("Fitting", 0), ("Drawing", 7)] * len(FITS)


def test_our_compiling_is_reported_and_the_users_is_not(monkeypatch):
    def compiled(name):
        def function():
            return 1

        function.__module__ = name
        return numba.njit(function)()

    begun = []
    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr(module._line, "add", lambda _, work: begun.append(work.what))
    assert compiled(__name__) == 1
    assert begun == []
    assert compiled(jit.__name__) == 1
    assert begun == ["Compiling, for the first use only"]
