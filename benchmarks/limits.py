"""A limit on the time of a call."""

import signal


def _interrupt(*_):
    raise KeyboardInterrupt


def within(seconds, call):
    """Return what a call returns, or None if it had to be interrupted, as by Ctrl-C."""
    previous = signal.signal(signal.SIGALRM, _interrupt)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        result = call()
    except (KeyboardInterrupt, Exception):
        # A sampler that is interrupted before its first draw may raise anything.
        if signal.getitimer(signal.ITIMER_REAL)[0]:
            raise
    finally:
        left, _ = signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
    return result if left else None
