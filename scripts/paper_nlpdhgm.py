"""Redraw Figures 1 to 4 of Clason, Mazurenko and Valkonen (arXiv:1802.03347), and print the rates."""

import argparse
import math
import time
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

from torchbilevel.pde import Potential, experiments
from torchbilevel.primaldual import Accelerated, Constant, LinearRate, nl_pdhgm

CONVEXITY, TAU, SIGMA = 0.5, 0.25, 0.5
STEPS = 20_000
# The paper takes the last iterate for the solution, which bends the end of its curve downwards. Our reference
# is a separate run with the dual step that ‖∇K‖ ≈ 0.5 at the solution allows.
REFERENCE_SIGMA = 14.0
SMOOTHINGS = (1e-2, 1e-3, 1e-4)
# Rounding in the finite-element solve hides the rate once the bound has fallen this far.
SMALLEST_BOUND = 1e-16


def run(experiment, rule, max_steps, seconds):
    """The iterates (x, y), and the result."""
    kept, deadline = [], time.perf_counter() + seconds

    def keep(step, x, y):
        kept.append((x, y[0]))
        return time.perf_counter() > deadline and step >= 8

    return kept, nl_pdhgm(*experiment[:3], steps=rule, tolerance=0, max_steps=max_steps, callback=keep)


def squared_error(a, b):
    """In L²(-1, 1)."""
    return 2 * float((a - b).square().mean())


def late_rate(iterates, solution):
    """The squared errors, and the power of N that fits the second half of the run."""
    errors = np.array([squared_error(x, solution) for x, _ in iterates])
    steps = np.arange(len(errors) // 2, len(errors))
    return errors, np.polyfit(np.log(steps + 1), np.log(errors[steps]), 1)[0]


def draw_acceleration(axes, name, experiment, seconds):
    reference = run(experiment, Accelerated(CONVEXITY, TAU, REFERENCE_SIGMA), STEPS, 0.4 * seconds)[1]
    slow, _ = run(experiment, Constant(TAU, SIGMA), reference.steps // 2, 0.2 * seconds)
    fast, last = run(experiment, Accelerated(CONVEXITY, TAU, SIGMA), reference.steps, 0.4 * seconds)
    for label, iterates in (("constant", slow), ("accelerated", fast)):
        errors, power = late_rate(iterates, reference.x)
        steps = np.arange(1, len(errors) + 1)
        axes.loglog(steps, errors, label=label)
        print(f"{name}, {label}: error² {errors[-1]:.1e} at N = {len(steps)}, like N^{power:.2f} since N/2")
    late = steps[len(steps) // 10 :]
    axes.loglog(late, 0.3 * errors[-1] * (late[-1] / late) ** 2, "k--", label="1/N²")
    axes.set(title=name, xlabel="step N", ylabel="squared error of x")
    axes.legend()
    power = late_rate(fast[: len(fast) // 2], last.x)[1]
    print(f"{name}, accelerated, as the paper measures: like N^{power:.2f} up to N = {len(fast) // 2}")
    print(f"{name}: the largest state is {Potential()(last.x).max():.6f}")


def draw_linear_rate(axes, name, build, elements, seconds):
    for smoothing in SMOOTHINGS:
        tau = math.sqrt(smoothing / CONVEXITY)
        factor = 1 + 2 * CONVEXITY * tau
        experiment = build(elements, smoothing=smoothing)
        rule, count = LinearRate(CONVEXITY, smoothing, tau), math.ceil(-math.log(SMALLEST_BOUND, factor))
        iterates, reference = run(experiment, rule, 2 * count, seconds / len(SMOOTHINGS))
        iterates = [(experiment.start, 0), *iterates[: reference.steps // 2]]
        errors = np.array(
            [squared_error(x, reference.x) + squared_error(y, reference.y[0]) for x, y in iterates]
        )
        bound = errors[0] * factor ** -np.arange(len(errors))
        (line,) = axes.semilogy(errors, label=f"smoothing {smoothing:g}")
        axes.semilogy(bound, "--", color=line.get_color())
        print(
            f"{name}, smoothing {smoothing:g}: error² ≤ {(errors / bound).max():.2f} × its first value × "
            f"(1 + 2γτ)^-N up to N = {len(errors) - 1}"
        )
    axes.set(title=f"{name}, smoothed (dashed: bound)", xlabel="step N", ylabel="squared error of (x, y)")
    axes.legend()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=180, help="time budget of all the iterations")
    parser.add_argument("--elements", type=int, default=1000)
    parser.add_argument("--out", type=Path, default=Path("results"))
    arguments = parser.parse_args()
    if not arguments.seconds > 0 or arguments.elements < 3:
        parser.error("--seconds must be positive, and --elements at least 3")
    arguments.out.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)

    figure = Figure(figsize=(10, 7), layout="constrained")
    problems = {"L1 fitting": experiments.l1_fitting, "state constraints": experiments.state_constraints}
    for (left, right), (name, build) in zip(figure.subplots(2, 2), problems.items(), strict=True):
        draw_acceleration(left, name, build(arguments.elements), 0.4 * arguments.seconds)
        draw_linear_rate(right, name, build, arguments.elements, 0.1 * arguments.seconds)
    figure.savefig(arguments.out / "nl-pdhgm.png", dpi=80)
    print(f"wrote {arguments.out / 'nl-pdhgm.png'}")


if __name__ == "__main__":
    main()
