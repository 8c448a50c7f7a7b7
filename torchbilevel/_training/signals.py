"""Ctrl-C and SIGTERM, held back until a run can be saved."""

import signal
import threading
from types import FrameType
from typing import Self


class HeldSignals:
    """On leaving, the program's own handler hears of a signal that came. Then the run ends, as by that signal."""

    #: That of the signal, or 0 if none has come.
    number = 0

    def _note(self, number: int, frame: FrameType | None) -> None:
        if self.number == number == signal.SIGINT:
            self.number = 0
            raise KeyboardInterrupt
        self.number, self._frame = number, frame

    def __enter__(self) -> Self:
        is_main = threading.current_thread() is threading.main_thread()
        numbers = (signal.SIGINT, signal.SIGTERM) if is_main else ()
        # A signal that is ignored stays so, and a handler from outside Python could not be put back.
        held = (n for n in numbers if signal.getsignal(n) not in (None, signal.SIG_IGN))
        self._handlers = {int(n): signal.signal(n, self._note) for n in held}
        return self

    def __exit__(self, error: type[BaseException] | None, *details: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler)
        if callable(own := self._handlers.get(self.number)):
            own(self.number, self._frame)
        if self.number and error is None:
            self.leave()

    def leave(self) -> None:
        raise KeyboardInterrupt if self.number == signal.SIGINT else SystemExit(128 + signal.SIGTERM)
