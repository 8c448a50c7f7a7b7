"""Time to 1 %, against other tools. The peers need `pip install ".[peers]"`.

The error is that of the weight or, in deconvolution, of the kernel. A run has reached 1 % at the first answer
from which it stays there: for three answers running, or to its end. Each peer is tried with several settings, and
its best is reported; on the other problems it keeps those that were best in denoising. They are saved in --out, so
the problems can be run one at a time.
"""

import json
import math
import time
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import torch
from benchmarks import peers, problems
from matplotlib.figure import Figure

import torchbilevel as tb

TARGET = 0.01
MOST_STEPS = 1500
REPEATS = 9
FIFB = {
    "denoise": tb.FIFB(5e-4, 1e-5, 5e-10),
    "deblur": tb.FIFB(5e-4, 1e-4, {"weight": 2.5e-9, "kernel.rings": 2.5e-7}),
}
SETTINGS = {
    "Brent search": (peers.brent, None, [(1e-2,), (3e-3,), (1e-3,), (3e-4,), (1e-4,)]),
    "torchopt": (peers.torchopt, "torchopt", [(100, 30), (100, 100), (200, 100), (300, 100), (300, 300)]),
    "deepinv": (peers.deepinv, "deepinv", [(300,), (2000,)]),
}


class Finished(Exception):
    pass


def reached(curve, ended):
    """The index from which the error stays within the target, if there is one."""
    last_miss = max((i for i, (_, error) in enumerate(curve) if not error <= TARGET), default=-1)
    return last_miss + 1 if len(curve) - last_miss > (1 if ended else 3) else None


def run_peer(peer, setting, make, pairs, error, budget):
    curve, start = [], time.perf_counter()

    def watch(model=None):
        seconds = time.perf_counter() - start
        if model is not None:
            curve.append((seconds, error(model.state_dict())))
        # Answers that only confirm one within the target may run past the budget.
        if reached(curve, False) is not None or (seconds > budget and not (curve and curve[-1][1] <= TARGET)):
            raise Finished

    try:
        peer(make(), pairs, watch, *setting)
    except Finished:
        return curve, reached(curve, False)
    return curve, reached(curve, True)


def run_ours(make, pairs, error, compile):
    """The curve, timed from the call, less the step that compiled; where it reached 1 %; and a note."""
    start = time.perf_counter()
    result = tb.fit(make(), pairs, compile=compile, max_steps=MOST_STEPS)
    total, history = time.perf_counter() - start, result.history
    compiling = history[0].seconds - (history[9].seconds - history[1].seconds) / 8 if compile else 0
    offset = total - history[-1].seconds - compiling
    curve = [
        (r.seconds + offset, error({k: torch.tensor(x) for k, x in r.parameters.items()})) for r in history
    ]
    index = reached(curve, True)
    if index is None:
        raise SystemExit(f"torchbilevel ended {curve[-1][1]:.1%} off: {result}")
    note = f"step {index + 1}; {result.status} at step {result.steps}, {total - compiling:.3g} s"
    return curve, index, note + (f"; compiling took {compiling:.2g} s more" if compile else "")


def error_from(optimum):
    name = "kernel.rings" if "kernel.rings" in optimum else "weight"
    # A ring's mass is spread over 1, 4 or 16 pixels.
    metric = torch.tensor([1, 1 / 2, 1 / 4]) if name == "kernel.rings" else 1
    return lambda values: float(
        ((values[name] - optimum[name]) * metric).norm() / (optimum[name] * metric).norm()
    )


def compare(name, make, pairs, budget, best_settings, axes):
    exact = make()
    tb.fit(exact, pairs, tolerance=1e-3 if name == "kodak" else 2e-4, max_steps=MOST_STEPS, compile=False)
    error = error_from(exact.state_dict())
    again = {"torchbilevel, eager": partial(run_ours, make, pairs, error, False)}
    rows = {label: run() for label, run in again.items()}
    with problems.nothing_compiled():
        rows["torchbilevel, compiled"] = run_ours(make, pairs, error, True)
    for label, (peer, package, settings) in SETTINGS.items():
        if (package and not find_spec(package)) or (name == "deblur" and label != "torchopt"):
            continue
        if package:
            import_module(package)  # not on its clock
        tried, limit = [], budget[label == "torchopt"]
        for setting in [best_settings[label]] if label in best_settings and name != "denoise" else settings:
            curve, index = run_peer(peer, setting, make, pairs, error, limit)
            limit = limit if index is None else min(limit, curve[index][0])
            score = (0, curve[index][0]) if index is not None else (1, curve[-1][1] if curve else math.inf)
            tried.append((score, setting, curve, index))
        _, best_settings[label], curve, index = min(tried, key=lambda row: row[0])
        rows[label] = curve, index, f"setting {best_settings[label]}"
        again[label] = partial(run_peer, peer, best_settings[label], make, pairs, error, max(budget))
    if name in FIFB:
        rows["FIFB"] = (
            *run_peer(peers.fifb, [FIFB[name]], make, pairs, error, budget[0]),
            "Table 1",
        )
    repeat_brief_runs(rows, again)
    report(name, rows, budget, axes)


def repeat_brief_runs(rows, again):
    """One run of under a second is at the mercy of the machine. These go again, in turns; the median one stands."""
    runs = {
        label: []
        for label, (curve, index, _) in rows.items()
        if label in again and index is not None and curve[index][0] < 1
    }
    for _ in range(REPEATS):
        for label, found in runs.items():
            found.append(again[label]())
    for label, found in runs.items():
        median = sorted(found, key=lambda run: run[0][run[1]][0])[REPEATS // 2]
        rows[label] = (*median, *rows[label][len(median) :])


def report(name, rows, budget, axes):
    ours = [curve[index][0] for curve, index, _ in list(rows.values())[:2]]
    print(f"\n{name}\n{'':24}{'seconds':>10}{'/ eager':>10}{'/ compiled':>12}")
    for label, (curve, index, note) in rows.items():
        seconds, sign = (budget[label == "torchopt"], ">") if index is None else (curve[index][0], "")
        if index is None:
            note += f"; error {curve[-1][1]:.0%} at the end" if curve else "; no answer yet"
        elif seconds < ours[0] and not label.startswith("torchbilevel"):
            note += "; THE PEER WINS"
        cells = [f"{sign}{x:.3g}" for x in (seconds, seconds / ours[0], seconds / ours[1])]
        print(f"{label:24}{cells[0]:>10}{cells[1]:>10}{cells[2]:>12}   {note}", flush=True)
        axes.loglog(
            [t for t, _ in curve],
            [max(e, 1e-4) for _, e in curve],
            label=label,
            marker="." * (len(curve) < 50),
        )
    axes.axhline(TARGET, color="grey", linewidth=0.5)
    axes.set(title=name, xlabel="seconds", ylabel="relative error")
    axes.legend(fontsize=7)


def main():
    parser = problems.parser(__doc__)
    parser.add_argument(
        "--problems",
        nargs="+",
        default=["denoise", "deblur", "kodak"],
        choices=["denoise", "deblur", "kodak"],
    )
    parser.add_argument(
        "--reference", type=Path, help="a folder with {denoise,deblur}_kodim02_128.npz, to use instead"
    )
    parser.add_argument(
        "--seconds", type=float, default=20, help="for each run of a peer; torchopt gets more"
    )
    parser.add_argument(
        "--torchopt-seconds", type=float, nargs=3, default=[40, 120, 200], help="on each of the problems"
    )
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    images, saved = problems.kodak(options.data), options.out / "settings.json"
    best_settings = json.loads(saved.read_text()) if saved.exists() else {}

    def pair(name, simulate):
        stored = options.reference and options.reference / f"{name}_kodim02_128.npz"
        return [problems.stored_pair(stored) if stored else simulate(images[1], 128)]

    cases = {
        "denoise": (problems.papers_denoiser, pair("denoise", problems.denoising_pair)),
        "deblur": (problems.papers_deblurrer, pair("deblur", problems.deblurring_pair)),
        "kodak": (tb.TVDenoising, problems.degraded(images, tb.data.GaussianNoise(0.1))),
    }
    figure = Figure((4.2 * len(options.problems), 3.4), layout="constrained")
    panels = iter(figure.subplots(1, len(options.problems), squeeze=False)[0])
    for (name, case), long in zip(cases.items(), options.torchopt_seconds, strict=True):
        if name in options.problems:
            compare(name, *case, (options.seconds, long), best_settings, next(panels))
            if name == "denoise":
                saved.write_text(json.dumps(best_settings))
    figure.savefig(options.out / "benchmark.png", dpi=80)


if __name__ == "__main__":
    main()
