"""The progress bars."""

import threading

import pytest
from rich.theme import Theme

import pymc_lift as pl
from pymc_lift.runs.bars import Bars
from tests.models import QUIET, signed_lasso


def test_the_bars_follow_a_chain_that_holds_the_calling_thread(monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    asked, bars = threading.Event(), Bars(True, Theme())

    def counts():
        if threading.current_thread() is not threading.main_thread():
            asked.set()
        return [3, 0]

    with bars.shown(counts, 10):
        assert asked.wait(30)


@pytest.mark.parametrize(("style", "end"), [("split", "60/60"), ("combined", "120/120")])
def test_the_bars_end_full(capsys, style, end):
    pl.sample(20, 40, 2, 1, model=signed_lasso(1.0), **QUIET | {"progressbar": style})
    assert end in capsys.readouterr().out
