"""Results go to stdout and everything else to stderr. Of several processes, only the first prints as a rule."""

import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_OWN_WORK = ContextVar("own work", default=False)


def under_torchrun() -> bool:
    return all(name in os.environ for name in ("RANK", "WORLD_SIZE", "MASTER_ADDR", "MASTER_PORT"))


def is_leader() -> bool:
    return not under_torchrun() or os.environ["RANK"] == "0"


@contextmanager
def own_work() -> Iterator[None]:
    """While each process has files of its own, each speaks of them."""
    token = _OWN_WORK.set(True)
    try:
        yield
    finally:
        _OWN_WORK.reset(token)


def _print(text: str, stream: Any) -> None:
    if is_leader() or _OWN_WORK.get():
        # A file's name may hold what the terminal's encoding cannot.
        encoding = stream.encoding or "utf-8"
        print(
            text.encode(encoding, "backslashreplace").decode(encoding) + "\n", end="", file=stream, flush=True
        )


def say(text: str) -> None:
    _print(text, sys.stdout)


def inform(text: str) -> None:
    """How the input was understood."""
    _print(text, sys.stderr)


def complain(text: str) -> None:
    """Always one line."""
    _print("torchbilevel: " + " ".join(text.splitlines()), sys.stderr)


def shows_bars() -> bool:
    return is_leader() and sys.stderr.isatty()


def progress(items: Iterable[Any] | None = None, **options: Any) -> Any:
    from tqdm import tqdm

    return tqdm(items, dynamic_ncols=True, leave=False, disable=not shows_bars(), **options)


def dimensions(shape: Sequence[int]) -> str:
    return "×".join(map(str, shape))


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
