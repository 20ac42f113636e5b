"""The progress bars."""

import sys
import threading

import pytest
from rich.progress import Progress
from rich.theme import Theme

import pymc_lift as pl
from pymc_lift.runs.bars import Bars, Count
from tests.models import QUIET, signed_lasso
from tests.runs.tools import overlapping


def test_the_bars_follow_a_chain_from_a_thread_of_their_own(monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    asked, bars = threading.Event(), Bars(True, Theme())

    def counts():
        if threading.current_thread() is not threading.main_thread():
            asked.set()
        return [Count(3, 10), Count(0, 10)]

    with bars.shown(counts):
        assert asked.wait(30)


@pytest.mark.parametrize(("style", "end"), [("split", "60/60"), ("combined", "120/120")])
def test_the_bars_end_full(capsys, style, end):
    pl.sample(20, 40, 2, 1, model=signed_lasso(1.0), **QUIET | {"progressbar": style})
    assert end in capsys.readouterr().out


def test_the_bars_work_inside_the_users_own(monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    with Progress() as own:
        task = own.add_task("models", total=1)
        result = pl.sample(20, 40, 2, 1, model=signed_lasso(1.0), compute_convergence_checks=False)
        own.advance(task)
        assert own.live.is_started
    assert result.posterior.sizes["draw"] == 20


def test_bars_that_overlap_leave_the_standard_streams(monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    streams = sys.stdout, sys.stderr
    first, second = (Bars(True, Theme()).shown(lambda: [Count(1, 2)]) for _ in range(2))
    with overlapping(first, second):
        pass
    assert (sys.stdout, sys.stderr) == streams
