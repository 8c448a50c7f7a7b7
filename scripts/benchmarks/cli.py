"""Time the command line as a user meets it: each command is a new process, with an empty compile cache.

python scripts/benchmarks/cli.py [help] [main] [compile] [photograph] [stacks]
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

_JOBS = ("help", "main", "compile", "photograph", "stacks")
_NOISE, _WEIGHT, _GAIN = 0.1, 0.065, 10
# A region of the photograph that spans several tiles, and how much of its edge is too near the cut to compare.
_REGION, _EDGE = slice(300, 1100), 100


def run(line: str, folder: Path) -> tuple[float, float, float]:
    """Seconds, the processor's seconds, and the peak resident memory in MB."""
    with tempfile.TemporaryDirectory() as cache, tempfile.TemporaryFile("w+") as log:
        start = time.perf_counter()
        process = subprocess.Popen(
            [sys.executable, "-m", "torchbilevel", *line.split()],
            cwd=folder,
            env=os.environ | {"TORCHINDUCTOR_CACHE_DIR": cache, "TORCHBILEVEL_CACHE_DIR": cache},
            stdout=log,
            stderr=log,
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = time.perf_counter() - start, os.waitstatus_to_exitcode(status)
        log.seek(0)
        output = log.read()
    # A warning means a fit that did not converge, or a step that did not compile: not the job to be timed.
    if process.returncode or "warning" in output:
        raise SystemExit(f"torchbilevel {line} failed:\n{output[-1000:]}")
    return (
        seconds,
        usage.ru_utime + usage.ru_stime,
        usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6,
    )


def make_photograph(folder: Path) -> None:
    """6000×4000, 8-bit colour: a sample photograph repeated, with noise."""
    import torch

    import torchbilevel as tb

    clean = tb.data.Samples()[1].repeat(1, 10, 10)
    noisy = tb.data.GaussianNoise(_NOISE)(clean, torch.Generator().manual_seed(0))
    tb.write_image(folder / "large.tif", noisy, bits=8)
    tb.write_image(folder / "small.tif", noisy[:, :32, :32], bits=8)
    tb.save(tb.TVDenoising(_WEIGHT), folder / "model.safetensors")


def true_plane(z: int) -> np.ndarray:
    """A megapixel of a lattice of balls, in photons. Its periods share no factor with a tile's sides."""
    y, x = np.ogrid[:1000, :1000]
    return np.where((z % 53 - 26) ** 2 + (y % 61 - 30) ** 2 + (x % 67 - 33) ** 2 < 22**2, 200, 40)


def make_stack(folder: Path, depth: int) -> None:
    """Photon counts in 12 bits. The model is quick to solve, so that tiles and files show in the time."""
    import tifffile

    import torchbilevel as tb

    rng = np.random.default_rng(0)
    planes = ((_GAIN * rng.poisson(true_plane(z))).astype(np.uint16) for z in range(depth))
    options = {"shape": (depth, 1000, 1000), "dtype": "uint16", "metadata": {"axes": "ZYX"}}
    tifffile.imwrite(folder / f"{depth}.tif", planes, **options)
    tb.save(tb.VariationalModel(tb.Tikhonov(0.05)), folder / "quick.safetensors")


def plane_errors(path: Path) -> str:
    """A tile that is lost or out of place, anywhere, shows in the worst."""
    import tifffile

    with tifffile.TiffFile(path) as file:
        errors = [
            np.sqrt(np.mean((page.asarray() / _GAIN - true_plane(z)) ** 2))
            for z, page in enumerate(file.pages)
        ]
    return (
        f"{path.parent.name}: planes are off by {np.mean(errors):.2f} photons, the worst by {max(errors):.2f}"
    )


def seams(folder: Path) -> str:
    import torchbilevel as tb

    noisy, tiled = (tb.read_image(folder / x)[:, _REGION, _REGION] for x in ("large.tif", "out/large.tif"))
    whole = tb.TVDenoising(_WEIGHT)(noisy).detach().clamp(0, 1)
    error = 255 * (tiled - whole)[:, _EDGE:-_EDGE, _EDGE:-_EDGE].abs()
    return f"against an untiled solve, in grey levels with rounding: at most {error.max():.2f}, mean {error.mean():.3f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=["help", "main"], help=f"any of {', '.join(_JOBS)}")
    jobs = parser.parse_args().jobs
    if unknown := set(jobs) - set(_JOBS):
        parser.error(f"unknown jobs: {', '.join(unknown)}")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def report(line: str, repeats: int = 1) -> None:
            seconds, busy, memory = zip(*(run(line, folder) for _ in range(repeats)), strict=True)
            print(
                f"{statistics.median(seconds):7.2f} s {statistics.median(busy):7.2f} core-s {max(memory):6.0f} MB",
                f"torchbilevel {line}",
                flush=True,
            )

        if "help" in jobs:
            report("--help", repeats=5)
        if "main" in jobs:
            report("learn denoise --out run")
        if "compile" in jobs:
            report("learn denoise --out compiled --compile")
        if "photograph" in jobs:
            # In a process of its own, because a child's peak memory starts from its parent's.
            with ProcessPoolExecutor(1) as pool:
                pool.submit(make_photograph, folder).result()
            report("apply model.safetensors small.tif --out out")
            report("apply model.safetensors large.tif --out out")
            print(seams(folder))
        for depth in (100, 1000) if "stacks" in jobs else ():
            with ProcessPoolExecutor(1) as pool:
                pool.submit(make_stack, folder, depth).result()
            report(f"apply quick.safetensors {depth}.tif --white 4095 --out applied")
            report(f"restore {depth}.tif --out restored")
            for result in ("applied", "restored"):
                print(plane_errors(folder / result / f"{depth}.tif"), flush=True)


if __name__ == "__main__":
    main()
