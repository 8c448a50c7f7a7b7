"""Redraw Figures 1 to 6 of Jensen and Valkonen's paper on PDPAP, as far as a budget of processor time allows."""

import argparse
import math
import os
import time
from pathlib import Path
from typing import NamedTuple

# One thread, as in the paper. BLAS threads also slow the sparse direct solve, which would flatter the rest.
os.environ["OPENBLAS_NUM_THREADS"] = "1"

import torch
from matplotlib.figure import Figure

from torchbilevel.pde import experiments, pdpap
from torchbilevel.primaldual import Constant

# Name: (splitting, relaxation). Plain Jacobi hardly damps the chessboard pattern; a little relaxation does.
METHODS = {
    "none": ("none", 0.0),
    "jacobi": ("jacobi", 0.0),
    "jacobi, r=0.05": ("jacobi", 0.05),
    "gauss-seidel": ("gauss-seidel", 0.0),
    "quasi-cg": ("quasi-cg", 0.0),
}
BUILD = {1: experiments.scalar_coefficient, 2: experiments.diffusion_field}
# The paper's Table 1, by experiment and grid size.
TAU = {(1, 51): 2.5e-2, (1, 101): 2e-3, (2, 51): 2.5e-2, (2, 101): 1e-2}
# How the time is shared out. What a run does not need goes to the later ones.
SHARES = {(1, 51): 2, (1, 101): 4, (2, 51): 1, (2, 101): 7}


class Sample(NamedTuple):
    step: int
    seconds: float
    control: tuple


def trace(experiment, method, rule, seconds, tolerance=0.0, compile=True, spacing=1.15):
    """Samples of a run of ``seconds`` of processor time, and the wait for its first step (set-up and compiling)."""
    torch.set_num_threads(1)
    samples, called, began, waited = [], time.perf_counter(), None, None

    def sample(step, x, y):
        nonlocal began, waited
        if began is None:
            began, waited = time.process_time(), time.perf_counter() - called
        elapsed = time.process_time() - began
        if not samples or elapsed > min(seconds, max(seconds / 50, spacing * samples[-1].seconds)):
            samples.append(Sample(step, elapsed, x))
        return elapsed > seconds

    options = {"tolerance": tolerance, "max_steps": 10**9, "compile": compile, "callback": sample}
    options["splitting"], options["relaxation"] = METHODS[method]
    result = pdpap(experiment.problem, experiment.start, steps=rule, **options)
    if result.steps > samples[-1].step:
        samples.append(Sample(result.steps, time.process_time() - began, result.x))
    return samples, waited


def ratio_error(control, truth):
    """The relative error of a/c, which is all that the data determine."""
    found, true = control[0] / control[1], truth[0] / truth[1]
    return float((found - true).norm() / true.norm())


def draw_curves(row, title, runs, curves):
    for axes, (label, scale, value) in zip(row, curves, strict=True):
        for method, samples in runs.items():
            axes.plot([s.seconds for s in samples[1:]], [value(s.control) for s in samples[1:]], label=method)
        axes.set(title=title, xlabel="seconds", ylabel=label, xscale="log", yscale=scale)
        axes.tick_params(axis="x", which="minor", labelbottom=False)
    row[0].legend()


def draw_scalar(figure, title, experiment, runs):
    # With exact solves, a long step reaches the limit of the paper's short ones in a few dozen.
    (best,) = pdpap(
        experiment.problem, experiment.start, steps=Constant(1.0), splitting="none", tolerance=1e-9
    ).x
    curves = [
        ("c", "linear", lambda x: float(x[0])),
        ("relative error of c", "log", lambda x: abs(float(x[0] / best) - 1)),
        ("objective", "log", lambda x: float(experiment.problem.objective(*x))),
    ]
    draw_curves(figure.subplots(1, 3), title, runs, curves)
    print(f"{title}: the direct solve converges to c = {best:.6f}")
    for method, (*_, (step, seconds, (c,))) in runs.items():
        print(f"  {method:16}{step:7} steps {seconds:6.1f} s   c = {c:.6f}, off by {abs(c / best - 1):.1e}")


def draw_field(figure, title, experiment, runs):
    upper, lower = figure.subfigures(2, 1, height_ratios=(3, 2))
    curves = [
        ("error of a/c against the phantom", "log", lambda x: ratio_error(x, experiment.truth)),
        ("objective", "log", lambda x: float(experiment.problem.objective(*x))),
    ]
    draw_curves(upper.subplots(1, 2), title, runs, curves)
    pictures = {f"{name}\n{samples[-1].step} steps": samples[-1].control for name, samples in runs.items()}
    pictures["phantom"] = experiment.truth
    row = lower.subplots(1, len(pictures))
    for axes, (name, (a, c)) in zip(row, pictures.items(), strict=True):
        image = axes.imshow(a / c, vmin=0.3, vmax=2.2)
        axes.set_title(name, fontsize=9)
        axes.set_axis_off()
    lower.colorbar(image, ax=row, label="a/c", shrink=0.9)
    print(f"{title}:")
    for method, (*_, (step, seconds, x)) in runs.items():
        error = ratio_error(x, experiment.truth)
        print(f"  {method:16}{step:7} steps {seconds:6.1f} s   a/c off the phantom by {error:.3f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--seconds",
        type=float,
        default=700,
        help="processor time for all the iterations; compiling comes on top",
    )
    parser.add_argument("--experiments", type=int, nargs="+", choices=(1, 2), default=[1, 2])
    parser.add_argument("--grids", type=int, nargs="+", choices=(51, 101), default=[51, 101])
    parser.add_argument("--eager", action="store_true", help="do not compile")
    parser.add_argument("--out", type=Path, default=Path("results"))
    arguments = parser.parse_args()
    if not 0 < arguments.seconds < math.inf:
        parser.error("--seconds must be positive")
    arguments.out.mkdir(parents=True, exist_ok=True)

    cases = [case for case in TAU if case[0] in arguments.experiments and case[1] in arguments.grids]
    seconds_left, shares_left = arguments.seconds, sum(map(SHARES.get, cases)) * len(METHODS)
    for number, size in cases:
        experiment, rule, runs = BUILD[number](size), Constant(TAU[number, size], 1.0), {}
        for method in METHODS:
            share = max(seconds_left, 0) * SHARES[number, size] / shares_left
            runs[method], _ = trace(
                experiment, method, rule, share, tolerance=1e-4, compile=not arguments.eager
            )
            seconds_left -= runs[method][-1].seconds
            shares_left -= SHARES[number, size]
        figure = Figure(figsize=(11, 1.2 + 2 * number), layout="constrained")
        draw = draw_scalar if number == 1 else draw_field
        draw(figure, f"Experiment {number}, {size}×{size}", experiment, runs)
        path = arguments.out / f"pdpap-experiment{number}-{size}.png"
        figure.savefig(path, dpi=80)
        print(f"wrote {path}", flush=True)


if __name__ == "__main__":
    main()
