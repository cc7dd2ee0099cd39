"""Makes sure that Ctrl-C always raises ``KeyboardInterrupt``.

Python drops an exception that it meets in a finaliser, in the garbage collector's callbacks or in a
callback from C, and tracing and compiling run many of those. So such an interrupt is sent again.
"""

from __future__ import annotations

import _thread
import contextlib
import signal
import sys
import threading
from collections.abc import Iterator
from types import FrameType

_RESEND_DELAY = 0.02  # seconds, by which the callback has returned


@contextlib.contextmanager
def never_lost() -> Iterator[None]:
    """Return a context, or a decorator, within which no Ctrl-C is lost.

    It does nothing outside the main thread, or if the application has its own handler of the
    signal.
    """
    usual = signal.default_int_handler
    if (
        threading.current_thread() is not threading.main_thread()
        or signal.getsignal(signal.SIGINT) != usual
    ):
        yield
        return
    pressed = False
    timers: list[threading.Timer] = []
    hook = sys.unraisablehook

    def handle(number: int, frame: FrameType | None) -> None:
        nonlocal pressed
        pressed = True
        raise KeyboardInterrupt

    def dropped(what: sys.UnraisableHookArgs) -> None:
        if not isinstance(what.exc_value, KeyboardInterrupt):
            return hook(what)
        timers.append(threading.Timer(_RESEND_DELAY, _thread.interrupt_main))
        timers[-1].start()

    try:
        sys.unraisablehook = dropped
        signal.signal(signal.SIGINT, handle)
        yield
    except Exception:  # some libraries turn it into an error of their own
        if not pressed:
            raise
    finally:
        for timer in timers:
            timer.cancel()
        sys.unraisablehook = hook
        signal.signal(signal.SIGINT, usual)
    if pressed:
        raise KeyboardInterrupt
