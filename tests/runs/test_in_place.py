"""Chains on the calling thread: Ctrl-C, progress bars, other threads and NumPy's error state."""

import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from rich.theme import Theme

import pymc_lift as pl
from pymc_lift.runs.bars import Bars
from pymc_lift.runs.in_place import interrupt_deferred, run_in_place
from tests.models import QUIET, signed_lasso


@pytest.fixture(autouse=True)
def usual_handler():
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.mark.parametrize(("presses", "expected"), [(1, ["stop", "end"]), (2, ["stop"])])
def test_only_the_first_ctrl_c_waits(presses, expected):
    events = []
    with pytest.raises(KeyboardInterrupt), interrupt_deferred(lambda: events.append("stop")):
        for _ in range(presses):
            signal.raise_signal(signal.SIGINT)
        events.append("end")
    assert events == expected
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_handler_that_does_not_interrupt_stops_nothing():
    events = []
    signal.signal(signal.SIGINT, lambda *_: events.append("own"))
    with interrupt_deferred(lambda: events.append("stop")):
        signal.raise_signal(signal.SIGINT)
    assert events == ["own"]


def test_the_callers_error_state_stays_outside():
    with ThreadPoolExecutor(1) as thread, np.errstate(all="raise"):
        assert run_in_place(np.geterr).result() == thread.submit(np.geterr).result()


def test_one_core_works_from_any_thread():
    def run():
        result = pl.sample(20, 40, 2, 1, random_seed=0, model=signed_lasso(1.0), **QUIET)
        return result.posterior["beta"].values

    with ThreadPoolExecutor(1) as thread:
        np.testing.assert_array_equal(thread.submit(run).result(), run())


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
