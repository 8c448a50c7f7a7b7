"""Ctrl-C and SIGTERM, held back until a run can be saved."""

import signal
import threading
from types import FrameType
from typing import Self


class HeldSignals:
    """On leaving, the program's own handler hears of a signal that came. Then the run ends, as by that signal."""

    def __init__(self, active: bool) -> None:
        self.active = active and threading.current_thread() is threading.main_thread()
        self.number: int | None = None

    def _note(self, number: int, frame: FrameType | None) -> None:
        if self.number == number == signal.SIGINT:
            self.number = None
            raise KeyboardInterrupt
        self.number, self._frame = number, frame

    def __enter__(self) -> Self:
        # A signal that is ignored stays so, and a handler from outside Python could not be put back.
        numbers = [
            n for n in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(n) not in (None, signal.SIG_IGN)
        ]
        self._handlers = {int(n): signal.signal(n, self._note) for n in numbers if self.active}
        return self

    def __exit__(self, error: type[BaseException] | None, *details: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler)
        if self.number is not None:
            if callable(handler := self._handlers[self.number]):
                handler(self.number, self._frame)
            if error is None:
                self.leave()

    def leave(self) -> None:
        raise KeyboardInterrupt if self.number == signal.SIGINT else SystemExit(128 + signal.SIGTERM)
