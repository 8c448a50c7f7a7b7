"""The ``torchbilevel`` command. PyTorch is imported only after the arguments are understood."""

import gc
import os
import sys
import time
import warnings
from collections.abc import Sequence
from importlib import import_module
from types import ModuleType

from torchbilevel._cli.arguments import parse
from torchbilevel._cli.console import complain, is_leader
from torchbilevel._cli.threads import spin_less_if_busy
from torchbilevel._core.errors import DivergenceError, InputError


def _imported(name: str) -> ModuleType:
    """A program that has PyTorch already is only calling the command, and its settings are left alone."""
    if "torch" in sys.modules:
        return import_module(name)
    spin_less_if_busy(os.environ)
    # PyTorch's objects last until the end. Searching them for garbage, on the way in and out, would take a second.
    gc.disable()
    try:
        return import_module(name)
    finally:
        gc.freeze()
        gc.enable()


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    options = parse(argv)
    options.started = time.monotonic()
    # Of several processes, `evaluate` has work only for the first.
    if options.command == "evaluate" and not is_leader():
        return 0
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_, **__: complain(f"warning: {message}")
            _imported(f"torchbilevel._cli.{options.command}").run(options)
            sys.stdout.flush()
    except BrokenPipeError:
        # As after `| head`. Python flushes once more on leaving, which must not fail again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (InputError, DivergenceError) as error:
        complain(f"error: {error}")
        return 1
    except OSError as error:
        complain(f"error: {error.filename}: {error.strerror}" if error.filename else f"error: {error}")
        return 1
    except (KeyboardInterrupt, SystemExit) as stop:
        complain("; ".join(["interrupted", *getattr(stop, "__notes__", ())]))
        return stop.code if isinstance(stop, SystemExit) and isinstance(stop.code, int) else 130
    return 0
