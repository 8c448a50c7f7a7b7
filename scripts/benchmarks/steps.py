"""What one step costs, in time and in memory. Name the parts to run, or none for all (Linux only).

floor     the default step on all of Kodak, against a streaming copy of the bytes that it must read and write
deblur    a step that learns a blur kernel, against that floor and against its Fourier transforms alone
filters   a step that learns a filter bank, against that floor and against its matrix products alone
kodak     the whole fit on all of Kodak, with its stencil to build and cached: seconds, peak memory, and minibatches
volume    one weight for a 64×256×256 volume: the step against its floor, and the fit against a search over scikit-image
energy    a user's bare energy, compiled against eager
scaling   one image, ten images, and one image of ten times the size
layer     resident memory over 5,000 steps of SingleLoop and Adam
adjoints  the sweeps of linear solvers as adjoint steps, beside the default
"""

import math
import multiprocessing
import statistics
import time
import timeit
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import pairwise
from pathlib import Path

import problems
import torch

import torchbilevel as tb


def resident(field):
    line = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith(field))
    return 1024 * int(line.split()[1])


def step_seconds(model, pairs, steps=30, **options):
    """The median over groups of ten steps, so that the retuning and the review in each group count too."""
    result = tb.fit(model, pairs, max_steps=steps + 1, tolerance=1e-9, **options)
    return statistics.median(b.seconds - a.seconds for a, b in pairwise(result.history[::10])) / 10


def noisy_kodak(folder):
    return problems.degraded(problems.kodak(folder), tb.data.GaussianNoise(0.1))


def median_seconds(function):
    return statistics.median(timeit.repeat(function, number=1, repeat=11))


def against_floors(name, make, pairs, pixels, bytes_per_pixel, arithmetic=None, **options):
    """Floors and steps are timed in turns, three times, because a shared machine's speed wanders."""
    source = torch.ones(pixels * bytes_per_pixel // 8)
    target = source.clone()
    works = {"a copy": lambda: target.copy_(source)} | (arithmetic or {})
    rounds = [
        [
            step_seconds(make(), pairs, count, compile=compile, **options)
            for compile, count in ((True, 30), (False, 10))
        ]
        + [median_seconds(work) for work in works.values()]
        for _ in range(3)
    ]
    compiled, eager, *floors = map(statistics.median, zip(*rounds, strict=True))
    taken, least = {"compiled": compiled, "eager": eager}, dict(zip(works, floors, strict=True))
    print(f"{name}, in ns per pixel: " + ", ".join(f"{k} {x / pixels * 1e9:.1f}" for k, x in least.items()))
    for label, seconds in taken.items():
        ratios = ", ".join(f"{seconds / x:.1f} times {k}" for k, x in least.items())
        print(f"  {label} step: {seconds / pixels * 1e9:.1f}; {ratios}", flush=True)


def floor(folder):
    pairs = noisy_kodak(folder)
    # u, p and their two duals each are read and written; the measured and the clean image are read.
    against_floors("denoising", tb.TVDenoising, pairs, sum(z.numel() for z, _ in pairs), 4 * (2 * 6 + 2))


def deblur(folder):
    images = [problems.centre(image, 256) for image in problems.kodak(folder)[:4]]
    pairs = problems.degraded(images, tb.data.KernelBlur(torch.eye(15) / 15), tb.data.GaussianNoise(0.01))
    padded = torch.rand(4, 270, 270)

    def transforms():
        """A, Aᵀ and the metric, for u and for q; and one pair for the hypergradient."""
        for _ in range(7):
            torch.fft.irfft2(torch.fft.rfft2(padded))

    # Beside TV's, the data term has a dual too.
    floors = 4 * 256**2, 4 * (2 * 8 + 2), {"its transforms": transforms}
    against_floors("deblurring", lambda: tb.Deconvolution(tb.FreeKernel(15)), pairs, *floors)


def filters(folder):
    pixels, count, quadrant = 16 * 48**2, 64, 5**2
    bank, patches = torch.rand(4, count // 4, quadrant), torch.rand(4, quadrant, 4 * 48**2)

    def products():
        """In each of four cells, two each for the gradient, the Hessian product and the hypergradient."""
        for _ in range(4 * 6):
            bank @ patches

    # u, q and their velocities are read and written.
    floors = pixels, 4 * (2 * 4 + 2), {"its products": products}
    pairs = noisy_kodak(folder)
    against_floors(
        "filters", lambda: tb.VariationalModel(tb.FilterBank(count, 9)), pairs, *floors, patch_size=48
    )


def _kodak(folder, cache, batch_size):
    tb.fit(tb.TVDenoising(), (torch.rand(8, 8),) * 2, max_steps=1)
    imports, pairs = resident("VmRSS"), noisy_kodak(folder)
    model, start = tb.TVDenoising(), time.perf_counter()
    result = tb.fit(model, pairs, batch_size=batch_size)
    seconds, pixels = time.perf_counter() - start, sum(z.numel() for z, _ in pairs)
    print(f"kodak, {cache} cache, {batch_size=}: weight {model.weight.item():.5f}, {result}, {seconds:.2f} s")
    peak = (resident("VmHWM") - imports) / pixels
    print(f"  peak memory above the imports, images included: {peak:.0f} bytes per pixel", flush=True)


def kodak(folder):
    with problems.nothing_compiled():
        for cache, batch_size in (("empty", None), ("filled", None), ("filled", 4)):
            in_new_process(_kodak, folder, cache, batch_size)


def noisy_balls(shape):
    """Overlapping balls, each brightest at its centre, like stained nuclei: the measured and the clean volume."""
    generator, clean = torch.Generator().manual_seed(0), torch.zeros(shape)
    axes = [torch.arange(n).view(-1, *(1,) * (2 - i)) for i, n in enumerate(shape)]
    for *centre, size, brightness in torch.rand(math.prod(shape) // 30_000, 5, generator=generator).tolist():
        square = sum(
            ((x - c * n) / (6 + 14 * size)) ** 2 for x, c, n in zip(axes, centre, shape, strict=True)
        )
        clean = clean.maximum((square < 1) * (0.3 + 0.7 * brightness) * (1 - square / 2))
    return (clean + 0.1 * torch.randn(shape, generator=generator))[None, None], clean[None, None]


def search_scikit_image(z, b):
    """Brent's search on the weight's logarithm, from 1e-3 to 1, to 1 %. Returns the weight, its error and a count."""
    from scipy.optimize import minimize_scalar
    from skimage.restoration import denoise_tv_chambolle

    def error(log_weight):
        restored = denoise_tv_chambolle(z[0, 0].numpy(), math.exp(log_weight))
        return float((torch.from_numpy(restored) - b).square().mean())

    found = minimize_scalar(error, bounds=(math.log(1e-3), 0), options={"xatol": 1e-2})
    return math.exp(found.x), found.fun, found.nfev


def volume(folder, shape=(64, 256, 256)):
    z, b = pair = noisy_balls(shape)
    tb.fit(tb.TVDenoising(), (torch.rand(8, 8),) * 2, max_steps=1)
    before = resident("VmRSS")
    # scikit-image's TV is the isotropic one, and its search ends at 1 %. Each fit's time includes its compiling.
    times = {}
    for isotropic, tolerance in ((False, 1e-3), (True, 1e-3), (True, 1e-2)):
        model, start = tb.TVDenoising(isotropic=isotropic), time.perf_counter()
        with problems.nothing_compiled():
            result = tb.fit(model, pair, tolerance=tolerance)
        times[tolerance], peak = time.perf_counter() - start, (resident("VmHWM") - before) / z.numel()
        print(
            f"volume {shape}, isotropic={isotropic}, tolerance {tolerance:g}: weight {model.weight.item():.5f}, "
            f"{result}, {times[tolerance]:.1f} s, peak memory so far {peak:.0f} bytes per voxel",
            flush=True,
        )
    start = time.perf_counter()
    weight, error, solves = search_scikit_image(z, b)
    taken = time.perf_counter() - start
    print(
        f"  scikit-image: weight {weight:.5f}, {solves} solves, {taken:.1f} s, "
        f"{-10 * math.log10(error):.2f} dB against our {problems.psnr(model, [pair]):.2f}; "
        + ", ".join(f"{taken / x:.1f} times the fit at tolerance {t:g}" for t, x in times.items()),
        flush=True,
    )
    for isotropic in (False, True):
        # As in `floor`, with three duals each.
        make = partial(tb.TVDenoising, isotropic=isotropic)
        against_floors(f"volume, isotropic={isotropic}", make, pair, z.numel(), 4 * (2 * 8 + 2))


class BareEnergy(tb.InnerProblem):
    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.tensor(0.01))

    def energy(self, u, z):
        def rho(t, gamma=1e-2):
            return torch.where(t <= gamma, t**2 / gamma - t**3 / (3 * gamma**2), t - gamma / 3)

        padded = torch.nn.functional.pad(u, (1, 0, 1, 0))
        tv = rho((u - padded[..., :-1, 1:]).abs()) + rho((u - padded[..., 1:, :-1]).abs())
        return (0.5 * (u - z) ** 2 + self.weight * tv).sum((1, 2, 3))


def energy(folder):
    for size in (128, 512):
        pair = problems.denoising_pair(problems.kodak(folder)[1], size)
        # In turns, and the best of each, because a shared machine's speed wanders.
        rounds = [[step_seconds(BareEnergy(), pair, 50, compile=c) for c in (False, True)] for _ in range(3)]
        eager, compiled = map(min, zip(*rounds, strict=True))
        print(
            f"energy, {size}²: eager {eager * 1e3:.2f} ms, fused {compiled * 1e3:.2f} ms, ratio {eager / compiled:.1f}"
        )


def _scaled(folder, copies):
    clean = tb.read_image(folder / "kodak" / "kodim01.png")[1]
    tb.fit(tb.TVDenoising(), (torch.rand(8, 8),) * 2, max_steps=1)
    before, clean = resident("VmRSS"), clean.repeat(*copies)
    pair, pixels = (clean + 0.1 * torch.randn_like(clean), clean), clean.numel()
    eager = step_seconds(tb.TVDenoising(), pair, 10, compile=False) / pixels
    peak = (resident("VmHWM") - before) / pixels
    fused = step_seconds(tb.TVDenoising(), pair, 30, compile=True) / pixels
    print(
        f"scaling, {tuple(clean.shape)}, per pixel: "
        f"eager {eager * 1e9:.0f} ns and {peak:.0f} bytes, compiled {fused * 1e9:.1f} ns"
    )


def _solved(folder):
    clean = tb.read_image(folder / "kodak" / "kodim01.png")[1]
    tb.TVDenoising()(torch.rand(8, 8))
    before, noisy = resident("VmRSS"), clean.repeat(5, 2)
    tb.TVDenoising(0.05)(noisy.add_(0.1 * torch.randn_like(noisy)), tolerance=1e-4)
    print(
        f"scaling, solving {tuple(noisy.shape)}: {(resident('VmHWM') - before) / noisy.numel():.0f} bytes per pixel"
    )


def scaling(folder):
    for copies in ((1, 1, 1, 1), (10, 1, 1, 1), (1, 1, 5, 2)):
        in_new_process(_scaled, folder, copies)
    in_new_process(_solved, folder)


def layer(folder):
    z, b = problems.denoising_pair(problems.kodak(folder)[1], 128)
    module = tb.SingleLoop(problems.papers_denoiser())
    optimizer = torch.optim.Adam(module.parameters())
    for step in range(1, 5001):
        optimizer.zero_grad()
        torch.nn.functional.mse_loss(module(z), b).backward()
        optimizer.step()
        if step in (100, 1000, 5000):
            print(
                f"layer, step {step}: weight {module.model.weight.item():.5f}, {resident('VmRSS') / 1e6:.1f} MB"
            )


def adjoints(folder):
    pair = problems.denoising_pair(problems.kodak(folder)[1], 128)
    for smoothing in (1e-2, 1e-4):
        best = None
        for adjoint in ("linearised", "jacobi", "gauss-seidel", "quasi-cg"):
            result = tb.fit(
                tb.TVDenoising(smoothing=smoothing), pair, method=tb.Automatic(adjoint), max_steps=1500
            )
            best = best or result.history[-1].parameters["weight"]
            errors = [abs(record.parameters["weight"] / best - 1) for record in result.history]
            within = result.history[1 + max(i for i, error in enumerate(errors) if error > 0.01) :]
            since = f"from step {within[0].step} ({within[0].seconds:.3f} s)" if within else "never"
            print(
                f"adjoints, smoothing {smoothing:g}, {adjoint}: within 1 % {since}; "
                f"{result.status} at {result.steps}, {errors[-1]:.2%} off"
            )


def in_new_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        pool.submit(function, *arguments).result()


if __name__ == "__main__":
    parts = {
        part.__name__: part
        for part in (floor, deblur, filters, kodak, volume, energy, scaling, layer, adjoints)
    }
    parser = problems.parser(__doc__)
    parser.add_argument("parts", nargs="*", metavar="part")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"no such part: {', '.join(unknown)}")
    for name in options.parts or parts:
        in_new_process(parts[name], options.data)
