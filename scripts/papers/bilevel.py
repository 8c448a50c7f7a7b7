"""Rerun section 4 of Suonperä and Valkonen (arXiv:2205.04862) on kodim02, with this package's default beside it.

The paper gives each run 6,000 or 15,000 CPU seconds; here each gets --seconds, and ends at the first step past
them. Where they are too few for the implicit method's gradient descent, the model's own solver takes its place.
"""

import sys
import time
from pathlib import Path
from unittest import mock

import torch
from matplotlib.figure import Figure

import torchbilevel as tb

# The benchmarks define the image problems.
sys.path.append(str(Path(__file__).resolve().parents[1]))
from benchmarks import problems

# The paper learns α₁ where the weight is C·α₁, so its σ is C² times smaller for the weight itself.
C = 0.1
METHODS = "FIFB", "FEFB", "AID", "implicit", "default"
# The shares of a run's time at which its error is printed too. In a line search, it may be a trial's.
SHARES = 0.05, 0.25, 0.5
# For each kind of problem, its two sizes and the number of its figure.
PROBLEMS = {"denoising": ((128, 256), 4), "deconvolution": ((32, 128), 5)}


def table_1(kind, size, inner_steps):
    """The paper's settings. ``inner_steps`` bounds those of the implicit method."""
    implicit, aid, fefb, fifb, theta, aid_steps, steps = {
        ("denoising", 128): (5e-5, 2e-8, 5e-9, 5e-10, 1e-5, 10, 25_000),
        ("denoising", 256): (5e-5, 1e-8, 2e-9, 5e-10, 7.5e-6, 10, 25_000),
        ("deconvolution", 128): (5e-5, 2.5e-6, 1e-6, 2.5e-7, 1e-4, 50, 100_000),
        ("deconvolution", 32): (5e-6, 1e-7, 1e-6, 7e-8, 5e-5, 10, 50_000),
    }[kind, size]
    denoising = kind == "denoising"

    def sigma(value):
        return value if denoising else {"weight": C**2 * value, "kernel.rings": value}

    # Fewer steps from zero would not solve anything, so the model's own solver stands in for them.
    descent = {"tau": 5e-4, "inner_steps": steps} if inner_steps >= steps else {}
    return {
        "FIFB": tb.FIFB(5e-4, theta, sigma(fifb)),
        "FEFB": tb.FEFB(8e-4 if denoising else 5e-4, sigma(fefb), "bicgstab"),
        "AID": tb.AID(5e-4, sigma(aid), aid_steps),
        "implicit" + ("" if descent else ", our solver"): tb.Implicit(
            sigma(implicit), line_search=denoising, solver="bicgstab", **descent
        ),
        "default": tb.Automatic(),
    }


def alpha(model):
    if isinstance(model, tb.Deconvolution):
        return torch.cat([model.weight[None] / C, model.kernel.rings]).detach()
    return model.weight[None].detach().clone()


def trace(model, pair, method, seconds, optimum, solution):
    """CPU seconds and the relative errors in α and in the inner iterate, at geometrically spaced steps."""
    rows, iterate, is_step = [], None, True
    # The default is bounded by steps, not by time.
    seconds, most_steps = (float("inf"), 1500) if isinstance(method, tb.Automatic) else (seconds, 10**9)

    def loss(u, b):
        nonlocal iterate, is_step
        # Once the loop runs, the first call after a record is the step's. Later ones are checks and probes.
        if is_step:
            iterate, is_step = u.detach(), not rows
        return 0.5 * (u - b).square().sum()

    def measure(record):
        errors = (
            (x - best).norm() / best.norm() for x, best in ((alpha(model), optimum), (iterate, solution))
        )
        rows.append((record.seconds, *map(float, errors), record.step))

    def note(record):
        nonlocal is_step
        is_step = True
        if not rows or record.step >= 1.05 * rows[-1][-1]:
            measure(record)
        return record.seconds > seconds

    try:
        # The fit's clock starts after the paper's initial solves. This makes it count CPU time.
        with mock.patch("time.perf_counter", time.process_time):
            result = tb.fit(
                model, pair, method=method, loss=loss, callbacks=note, max_steps=most_steps, compile=False
            )
    except tb.DivergenceError:
        return rows, "diverged"
    measure(result.history[-1])
    return rows, result.status


def experiment(kind, size, image, options, error_axes, objective_axes):
    denoising, seconds, out = kind == "denoising", options.seconds, options.out
    pair = z, b = [
        x.double() for x in (problems.denoising_pair if denoising else problems.deblurring_pair)(image, size)
    ]

    def make():
        start = (
            problems.papers_denoiser(0.0)
            if denoising
            else problems.papers_deblurrer(C * (0.4 if size == 128 else 0.04))
        )
        return start.double()

    exact, gradient_steps = make(), time.process_time()
    for _ in range(20):
        exact.gradient(z[None], z[None])
    inner_steps = seconds / 3 / ((time.process_time() - gradient_steps) / 20)
    tb.fit(exact, pair, max_steps=1500)
    optimum, solution = alpha(exact), exact(z, tolerance=1e-6).detach()
    at_start = float((alpha(make()) - optimum).norm() / optimum.norm())
    print(
        f"\n{kind}, N = {size}: α = {[round(x, 5) for x in optimum.tolist()]}; the start is {at_start:.2%} off"
    )
    for name, method in table_1(kind, size, inner_steps).items():
        if name.split(",")[0] not in options.methods:
            continue
        rows, status = trace(make(), pair, method, seconds, optimum, solution)
        if rows:
            cpu, in_alpha, in_u, step = rows[-1]
            early = (
                next((row[1] for row in reversed(rows) if row[0] <= share * seconds), at_start)
                for share in SHARES
            )
            print(
                f"  {name:22}{step:8} steps {cpu:7.1f} s   α {in_alpha:8.2%}   u {in_u:7.2%}   {status}; α earlier: "
                + ", ".join(
                    f"{x:.2%} at {share * seconds:g} s" for x, share in zip(early, SHARES, strict=True)
                ),
                flush=True,
            )
        for column, (axes, symbol) in enumerate(zip(error_axes, "αu", strict=True), 1):
            axes.loglog(
                [row[0] for row in rows],
                [max(row[column], 1e-5) for row in rows],
                ".-",
                markersize=2,
                label=name,
            )
            axes.set(title=f"{kind}, N = {size}", xlabel="CPU seconds", ylabel=f"relative error in {symbol}")
    error_axes[0].legend(fontsize=7)
    tb.plots.before_after(z, solution, b).savefig(out / f"{kind}_{size}_images.png")
    if not denoising:
        tb.plots.kernels({"true": tb.RingKernel((0.15, 0.1, 0.75)), "learned": exact.kernel}).savefig(
            out / f"{kind}_{size}_kernels.png"
        )
        return
    weights = torch.linspace(0.02, 0.2, 13).tolist()
    with torch.no_grad():
        values = [
            0.5 * float((problems.papers_denoiser(w)(z, tolerance=3e-4) - b).square().sum()) for w in weights
        ]
    objective_axes.plot(weights, values)
    objective_axes.plot(optimum, 0.5 * (solution - b).square().sum(), "o")
    objective_axes.set(title=f"N = {size}", xlabel="α", xticks=[0.05, 0.1, 0.15, 0.2], ylabel="J(S(α))")


def main():
    parser = problems.parser(__doc__)
    parser.add_argument("--seconds", type=float, default=30, help="CPU time for each run of a paper's method")
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--small", action="store_true", help="only the smaller size of each problem")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    image, objective = problems.kodak(options.data)[1], Figure((8, 3), layout="constrained")
    count = 1 if options.small else 2
    objective_axes = objective.subplots(1, count, squeeze=False)[0]
    for kind in options.problems:
        sizes, number = PROBLEMS[kind]
        figure = Figure((8, 3 * count), layout="constrained")
        panels = figure.subplots(count, 2, squeeze=False)
        for size, error_axes, axes in zip(sizes[:count], panels, objective_axes, strict=True):
            experiment(kind, size, image, options, error_axes, axes)
        figure.savefig(options.out / f"figure_{number}.png", dpi=90)
    if "denoising" in options.problems:
        objective.savefig(options.out / "figure_3.png", dpi=90)


if __name__ == "__main__":
    main()
