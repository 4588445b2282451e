"""Ctrl-C and SIGTERM as a request to stop with the best result so far."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Protocol

# A launcher may pass on a signal that the rank has just received itself.
_ECHO_SECONDS = 1.0


class Listener(Protocol):
    interrupted: bool


#: From the outermost to the innermost, such as a sweep and its current run.
_listeners: list[Listener] = []


def stop_requested() -> bool:
    """Whether this process was asked to stop. Other ranks may not have been."""
    return any(listener.interrupted for listener in _listeners)


def request_stop() -> None:
    """Do what a first signal does."""
    for listener in list(_listeners):
        listener.interrupted = True


@contextmanager
def stopping_on_signals(listener: Listener) -> Iterator[None]:
    """A signal sets `interrupted`, here and in enclosing calls. A second Ctrl-C does not wait."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    first_signal = 0.0

    def handle(number: int, frame: FrameType | None) -> None:
        nonlocal first_signal
        if not first_signal:
            first_signal = time.monotonic()
        elif number == signal.SIGINT and time.monotonic() - first_signal > _ECHO_SECONDS:
            raise KeyboardInterrupt
        request_stop()

    numbers = () if _listeners else (signal.SIGINT, signal.SIGTERM)
    _listeners.append(listener)
    previous = {number: signal.signal(number, handle) for number in numbers}
    try:
        if stop_requested():
            listener.interrupted = True
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        _listeners.pop()
