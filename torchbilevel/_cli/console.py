"""Results go to stdout and everything else to stderr. Of several processes, only the first prints."""

import os
import sys


def under_torchrun() -> bool:
    return all(name in os.environ for name in ("RANK", "WORLD_SIZE", "MASTER_ADDR", "MASTER_PORT"))


def is_leader() -> bool:
    return not under_torchrun() or os.environ["RANK"] == "0"


def say(text: str) -> None:
    if is_leader():
        # A file's name may hold what the terminal's encoding cannot.
        encoding = sys.stdout.encoding or "utf-8"
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)


def complain(text: str) -> None:
    """Always one line."""
    if is_leader():
        print("torchbilevel:", " ".join(text.splitlines()), file=sys.stderr, flush=True)
