"""A limit on the processor time of a call."""

import signal


def _interrupt(*_):
    raise KeyboardInterrupt


def within(seconds, call):
    """Return what a call returns, or None if it had to be interrupted, as by Ctrl-C."""
    previous = signal.signal(signal.SIGPROF, _interrupt)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        result = call()
    except (KeyboardInterrupt, Exception):
        # A sampler that is interrupted before its first draw may raise anything.
        if signal.getitimer(signal.ITIMER_PROF)[0]:
            raise
    finally:
        left, _ = signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, previous)
    return result if left else None
