"""Redraw Figures 1 to 4 of Clason, Mazurenko and Valkonen (arXiv:1802.03347), and print the rates."""

import argparse
import math
import time
from pathlib import Path

import numpy as np
import potential_optimum
import torch
from matplotlib.figure import Figure

from torchbilevel.pde import Potential, experiments
from torchbilevel.primaldual import Accelerated, Constant, LinearRate, nl_pdhgm

CONVEXITY, TAU, SIGMA = 0.5, 0.25, 0.5
STEPS, PAPERS_STEPS = 100_000, 10_000
KEPT = {*np.geomspace(1, STEPS, 600).round().astype(int).tolist(), 2 * PAPERS_STEPS}
SMOOTHINGS = (1e-2, 1e-3, 1e-4)
# Rounding in the finite-element solve hides the rate once the bound has fallen this far.
SMALLEST_BOUND = 1e-16


def run(experiment, rule, max_steps, seconds, keep=None):
    """The iterates (x, y) by step, all of them or those to ``keep``; and the result."""
    kept, deadline = {}, time.process_time() + seconds

    def note(step, x, y):
        if keep is None or step in keep:
            kept[step] = x, y[0]
        return time.process_time() > deadline and step >= 8

    return kept, nl_pdhgm(*experiment[:3], steps=rule, tolerance=0, max_steps=max_steps, callback=note)


def squared_error(a, b):
    """In L²(-1, 1)."""
    return 2 * float((a - b).square().mean())


def errors_of(iterates, solution):
    return np.array([(step, squared_error(x, solution)) for step, (x, _) in iterates.items()]).T


def power(steps, errors, first, last):
    """The power of N that fits the errors from step ``first`` to step ``last``."""
    chosen = (first <= steps) & (steps <= last)
    return np.polyfit(np.log(steps[chosen]), np.log(errors[chosen]), 1)[0]


def draw_acceleration(axes, name, build, elements, seconds):
    experiment = build(elements)
    potential = getattr(potential_optimum, build.__name__)
    solution, dual = map(torch.from_numpy, potential_optimum.optimum(potential, experiment.measured.numpy()))
    slow, _ = run(experiment, Constant(TAU, SIGMA), PAPERS_STEPS, 0.1 * seconds, KEPT)
    fast, last = run(experiment, Accelerated(CONVEXITY, TAU, SIGMA), STEPS, 0.9 * seconds, KEPT)
    for label, iterates in (("constant", slow), ("accelerated", fast)):
        steps, errors = errors_of(iterates, solution)
        end = steps[-1]
        axes.loglog(steps, errors, label=label)
        rates = (f"N^{power(steps, errors, end / k, end):.2f} since N/{k}" for k in (2, 10))
        print(f"{name}, {label}: error² {errors[-1]:.1e} at N = {end:.0f}, like {' and '.join(rates)}")
    # The paper's estimate, in which τ after N steps is about 1/(γN).
    distance = squared_error(experiment.start, solution) / TAU**2 + squared_error(dual, 0) / (TAU * SIGMA)
    bound = distance / (CONVEXITY * steps) ** 2
    axes.loglog(steps[steps > 100], bound[steps > 100], "k--", label="the 1/N² bound")
    axes.set(title=name, xlabel="step N", ylabel="squared error of x")
    axes.legend()
    print(
        f"{name}: error² is at most {(errors / bound).max():.3f} of the bound {distance / CONVEXITY**2:.2g}/N²"
    )
    if 2 * PAPERS_STEPS in fast:
        found = power(*errors_of(fast, fast[2 * PAPERS_STEPS][0]), PAPERS_STEPS / 2, PAPERS_STEPS)
        print(f"{name}, as the paper measures: like N^{found:.2f} up to N = {PAPERS_STEPS}")
    print(f"{name}: the largest state is {Potential()(last.x).max():.6f}", flush=True)


def draw_linear_rate(axes, name, build, elements, seconds):
    for smoothing in SMOOTHINGS:
        tau = math.sqrt(smoothing / CONVEXITY)
        factor = 1 + 2 * CONVEXITY * tau
        experiment = build(elements, smoothing=smoothing)
        rule, count = LinearRate(CONVEXITY, smoothing, tau), math.ceil(-math.log(SMALLEST_BOUND, factor))
        iterates, reference = run(experiment, rule, 2 * count, seconds / len(SMOOTHINGS))
        iterates = [(experiment.start, 0), *list(iterates.values())[: reference.steps // 2]]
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
    parser.add_argument("--seconds", type=float, default=300, help="processor time for all the iterations")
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
        draw_acceleration(left, name, build, arguments.elements, 0.45 * arguments.seconds)
        draw_linear_rate(right, name, build, arguments.elements, 0.05 * arguments.seconds)
    figure.savefig(arguments.out / "nl-pdhgm.png", dpi=80)
    print(f"wrote {arguments.out / 'nl-pdhgm.png'}")


if __name__ == "__main__":
    main()
