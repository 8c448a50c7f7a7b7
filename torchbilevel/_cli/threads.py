"""How PyTorch's threads wait for one another."""

from collections.abc import MutableMapping
from pathlib import Path


def spin_less_if_busy(environment: MutableMapping[str, str], load: Path = Path("/proc/loadavg")) -> None:
    """OpenMP reads this when PyTorch is imported.

    Its threads spin while they wait. If another program needs one of their cores, that makes a fit many times
    slower; if none does, spinning less costs a third of the speed.
    """
    try:
        running = int(load.read_text().split()[3].partition("/")[0])
    except (OSError, IndexError, ValueError):  # Not Linux, and so not GNU OpenMP either.
        return
    if running > 1 and "OMP_WAIT_POLICY" not in environment:
        environment.setdefault("GOMP_SPINCOUNT", "1000")
