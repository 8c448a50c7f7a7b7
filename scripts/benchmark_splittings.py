"""Time to equal error on PDPAP's Experiment 2: each splitting against the sparse direct solve.

The direct solve runs for a fixed time with the paper's steps. The others are timed until their objective,
evaluated afterwards with exact solves, falls below the one that it reached and stays there.
"""

import argparse

import torch
from paper_pdpap import SETTINGS, SPLITTINGS, trace

from torchbilevel.pde import experiments
from torchbilevel.primaldual import Constant

# Exact solves do not lag, so they bear a far longer step than the paper gives them. These are stable.
LONG_TAU = {51: 0.15, 101: 0.6}


def arrival(problem, samples, target):
    """The earliest sample from which on the objective is at most ``target``."""
    found = None
    for sample in reversed(samples):
        if problem.objective(*sample.control) > target:
            break
        found = sample
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=60, help="for the direct solve; the rest get less")
    parser.add_argument("--grid", type=int, choices=(51, 101), default=101)
    arguments = parser.parse_args()
    if not arguments.seconds > 0:
        parser.error("--seconds must be positive")
    torch.set_num_threads(1)
    experiment = experiments.diffusion_field(arguments.grid)
    problem, tau = experiment.problem, SETTINGS[2, arguments.grid][0]

    print(f"{'splitting':14}{'tau':>6}{'ms/step':>9}{'steps':>8}{'seconds':>9}{'gain':>7}{'set-up, s':>11}")
    runs = [(splitting, Constant(tau, 1.0), 1 if splitting == "none" else 1 / 4) for splitting in SPLITTINGS]
    runs.append(("none", Constant(LONG_TAU[arguments.grid]), 1 / 20))
    direct = None
    for splitting, rule, share in runs:
        samples, setup = trace(experiment, splitting, rule, share * arguments.seconds, spacing=1.04)
        last = samples[-1]
        if direct is None:
            direct, target = last, float(problem.objective(*last.control))
        found = last if last is direct else arrival(problem, samples, target)
        outcome = "not reached"
        if found:
            outcome = f"{found.step:8}{found.seconds:9.1f}{direct.seconds / max(found.seconds, 1e-9):7.1f}"
        pace = 1e3 * last.seconds / last.step
        print(f"{splitting:14}{rule.tau:6g}{pace:9.2f}{outcome:>24}{setup:11.1f}", flush=True)
    print(f"objective: {problem.objective(*experiment.start):.2f} at the start, {target:.2f} as the target")


if __name__ == "__main__":
    main()
