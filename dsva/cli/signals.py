"""SIGTERM and Ctrl-C as an exception, so that a run unwinds and releases its workers."""

import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager

# Batch systems and `timeout` may send a signal twice. After this many seconds, another one is
# meant, and cuts the clean-up short.
_REPEAT = 5.0

_received: list[tuple[int, float]] = []


class Stopped(BaseException):
    def __init__(self, number: int) -> None:
        super().__init__(f"stopped by {signal.Signals(number).name}")
        self.status = 128 + number


def check() -> None:
    """Raise again: an exception is dropped if the signal came during a call back from C."""
    if _received:
        raise Stopped(_received[0][0])


@contextmanager
def stoppable() -> Iterator[None]:
    def stop(number: int, _: object) -> None:
        if not _received or time.monotonic() - _received[-1][1] > _REPEAT:
            _received.append((number, time.monotonic()))
            raise Stopped(number)

    before = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        _received.clear()
        for number, handler in before.items():
            signal.signal(number, handler)
