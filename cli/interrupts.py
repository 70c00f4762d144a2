"""Ends a command soon after a signal, whatever it is doing.

Python handles a signal only when its main thread runs Python, and that may be minutes away within a
kernel or a compilation. So a thread keeps watch, and ends the process unless it ends by itself.
"""

import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress

GRACE = 1.0  # [s] So long may a command take to end in an orderly way.
_SHOW_CURSOR = "\x1b[?25h\n"  # A progress bar hides it.


def watch_for_signals(report: Callable[[], None], status: int) -> None:
    """Makes SIGTERM and SIGHUP act as Ctrl-C does, and makes all three end the process in time.

    If the process has to be ended by force, `report` is called and it exits with this status.
    """
    for name in {"SIGTERM", "SIGHUP"} & set(dir(signal)):
        if signal.getsignal(getattr(signal, name)) != signal.SIG_IGN:  # As it is under nohup.
            signal.signal(getattr(signal, name), signal.default_int_handler)
    receiver, sender = socket.socketpair()
    sender.setblocking(False)
    signal.set_wakeup_fd(sender.detach())  # The number of each signal is written there at once.
    sys.unraisablehook = _ignore_lost_interrupt

    def watch() -> None:
        """Waits for a signal that interrupts, and then for the end of the grace."""
        while signal.getsignal(receiver.recv(1)[0]) != signal.default_int_handler:
            pass
        time.sleep(GRACE)
        try:
            if streams := sys.modules.get("trackreco.io.root.streams"):
                streams.remove_unfinished_outputs()
            with suppress(OSError):
                if os.isatty(2):
                    os.write(2, _SHOW_CURSOR.encode())
                report()
        finally:
            os._exit(status)

    threading.Thread(target=watch, daemon=True).start()


def _ignore_lost_interrupt(lost: "sys.UnraisableHookArgs") -> None:
    """Keeps quiet about an interrupt that fell in a finaliser, since the watch will act on it."""
    if lost.exc_type is not KeyboardInterrupt:
        sys.__unraisablehook__(lost)
