"""Learning without clean images, scored against them. Times are processor seconds.

sure         TV by SURE, beside the clean image's own weight, on Kodak crops
held-out     TV by HeldOut behind a blur, a mask and Fourier samples, likewise
peers        beside scikit-image's calibrate_denoiser, and a grid search on deepinv's SURE loss
microscopes  restore beside stabilised bm3d, on --data/{confocal,widefield}/{noisy,clean}/
cameras      restore beside TV with the clean image's own weight, on --data/realnoise/*_{real,mean}.png
simulated    the same on Kodak crops, as simulated cameras would take them
"""

import time
from functools import partial

import camera
import numpy as np
import problems
import torch

import torchbilevel as tb

IMAGES = (0, 7, 12, 22)
WEIGHTS = np.geomspace(0.01, 0.3, 12)


def decibels(image, clean):
    return float(-10 * (torch.as_tensor(image) - clean).square().mean().log10())


def timed(function, *arguments, **options):
    start = time.process_time()
    return function(*arguments, **options), time.process_time() - start


def fitted(make, measured, clean, data, **options):
    """Decibels, and the seconds of the fit."""
    model = make()
    _, seconds = timed(tb.fit, model, data, compile=False, **options)
    return problems.psnr(model, [(measured, clean)]), seconds


def summary(name, supervised, blind):
    (best, usual), (found, seconds) = np.transpose(supervised), np.transpose(blind)
    lost = best - found
    print(f"{name:22}{lost.mean():10.2f}{lost.max():10.2f}{seconds.sum() / usual.sum():10.1f}", flush=True)


def crops(options):
    images = problems.kodak(options.data)
    return [problems.centre(images[i], options.size) for i in IMAGES]


def sure(options):
    print(f"{'':22}{'dB lost':>10}{'at most':>10}{'× time':>10}")
    for std in (0.02, 0.05, 0.2):
        pairs = [(clean + std * torch.randn_like(clean), clean) for clean in crops(options)]
        supervised = [fitted(tb.TVDenoising, *pair, pair) for pair in pairs]
        for name, objective in (("given", tb.SURE(std)), ("estimated", tb.SURE())):
            blind = [fitted(tb.TVDenoising, *pair, pair[0], objective=objective) for pair in pairs]
            summary(f"σ = {std}, {name}", supervised, blind)


def held_out(options):
    print(f"{'':22}{'dB lost':>10}{'at most':>10}{'× time':>10}")
    side, bell = options.size, (-(torch.arange(-5.0, 6) ** 2) / (2 * 1.5**2)).exp()
    lines = (torch.rand(side) < 0.3) | (torch.fft.fftfreq(side).abs() < 0.04)
    cases = {
        "Gaussian blur": (tb.Blur(bell.outer(bell) / bell.sum() ** 2), 0.01, 5),
        "half the pixels": (tb.Mask(torch.rand(side, side) < 0.5), 0.05, 0),
        "Fourier lines": (tb.FourierSampling(lines[:, None]), 0.03, 0),
    }
    for name, (operator, std, margin) in cases.items():
        pairs = []
        for scene in crops(options):
            exact = operator(scene)
            pairs.append((exact + std * torch.randn_like(exact), problems.centre(scene, side - 2 * margin)))

        def make(operator=operator):
            return tb.VariationalModel(tb.TV(), operator)

        summary(name, [fitted(make, *x, x) for x in pairs], [fitted(make, *x, x[0]) for x in pairs])


def peers(options):
    import deepinv
    from skimage.restoration import calibrate_denoiser, denoise_tv_chambolle

    def chambolle(z, weight):
        return torch.from_numpy(denoise_tv_chambolle(z[0, 0].numpy(), weight))[None, None]

    def ours(z, noise):
        tb.fit(model := tb.TVDenoising(isotropic=True), z, objective=tb.SURE(noise), compile=False)
        return model(z, tolerance=1e-3).detach()

    def calibrated(z):
        grid = {"weight": WEIGHTS}
        _, (tried, losses) = calibrate_denoiser(
            z[0, 0].numpy(), denoise_tv_chambolle, grid, extra_output=True
        )
        return chambolle(z, **tried[np.argmin(losses)])

    def searched(z):
        loss, physics = deepinv.loss.SureGaussianLoss(0.1), deepinv.physics.Denoising()

        def estimate(weight):
            return float(loss(z, chambolle(z, weight), physics, lambda y, _: chambolle(y, weight)))

        return chambolle(z, min(WEIGHTS, key=estimate))

    methods = {
        "fit, σ given": partial(ours, noise=0.1),
        "fit, σ estimated": partial(ours, noise=None),
        "calibrate_denoiser": calibrated,
        "deepinv SURE, σ given": searched,
    }
    pairs = [((clean + 0.1 * torch.randn_like(clean))[None], clean) for clean in crops(options)]
    print(f"{'':22}{'dB':>10}{'seconds':>10}")
    for name, method in methods.items():
        runs = [(*timed(method, z), clean) for z, clean in pairs]
        score, seconds = np.mean([(decibels(u, clean), seconds) for u, seconds, clean in runs], 0)
        print(f"{name:22}{score:10.2f}{seconds:10.2f}", flush=True)


def read_pair(noisy, clean, options):
    return tuple(problems.centre(tb.read_image(path), options.size) for path in (noisy, clean))


def microscopes(options):
    import bm3d

    def stabilised_bm3d(z):
        noise = tb.estimate_noise(z)
        return noise.unstabilise(torch.from_numpy(bm3d.bm3d(noise.stabilise(z[0]).numpy(), 1.0)))

    methods = {"bm3d": stabilised_bm3d, "restore": tb.restore}
    if options.adapt:
        methods["adapt"] = partial(tb.restore, adapt=True)
    print(f"{'':22}{'noisy':>7}" + "".join(f"{name:>10}{'s':>6}" for name in methods))
    for kind in ("confocal", "widefield"):
        for path in sorted((options.data / kind / "noisy").glob(options.only)):
            z, clean = read_pair(path, path.parents[1] / "clean" / path.name, options)
            if kind == "widefield":
                # Each of these files was stretched on its own.
                gain, offset = np.polyfit(clean.flatten(), z.flatten(), 1)
                clean = gain * clean + offset
            runs = (timed(method, z) for method in methods.values())
            scores = "".join(f"{decibels(u, clean):10.2f}{seconds:6.1f}" for u, seconds in runs)
            print(f"{path.stem:22}{decibels(z, clean):7.2f}{scores}", flush=True)


def best_tv(pair):
    return fitted(partial(tb.TVDenoising, isotropic=True), *pair, pair, tolerance=2e-2)[0]


def cameras(options):
    print(f"{'':22}{'noisy':>7}{'TV':>7}{'restore':>9}{'s':>6}")
    for path in sorted((options.data / "realnoise").glob(f"{options.only}_real.png")):
        z, clean = pair = read_pair(path, path.with_name(path.name.replace("_real", "_mean")), options)
        best, (u, seconds) = best_tv(pair), timed(tb.restore, z)
        print(
            f"{path.stem[:-5]:22}{decibels(z, clean):7.2f}{best:7.2f}{decibels(u, clean):9.2f}{seconds:6.1f}",
            flush=True,
        )


def simulated(options):
    rng, rows = np.random.default_rng(0), []
    for path in 2 * sorted((options.data / "kodak").glob("*.png")):
        z, clean = pair = camera.shoot(tb.read_image(path), options.size, rng)
        rows.append((decibels(z, clean), best_tv(pair), decibels(tb.restore(z), clean)))
        print(f"{path.stem:22}" + "".join(f"{x:7.2f}" for x in rows[-1]), flush=True)
    noisy, best, restored = np.transpose(rows)
    print(f"mean: noisy {noisy.mean():.2f}, TV {best.mean():.2f}, restore {restored.mean():.2f}")
    print(f"of {len(rows)}: {sum(restored > best)} above TV, {sum(restored == noisy)} left alone")
    print(f"least gain: {min(restored - noisy):.2f}")


if __name__ == "__main__":
    parts = {
        part.__name__.replace("_", "-"): part
        for part in (sure, held_out, peers, microscopes, cameras, simulated)
    }
    parser = problems.parser(__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--size", type=int, default=256, help="the side of the central crops (default: 256)")
    parser.add_argument(
        "--adapt", action="store_true", help="also restore the microscope images with adapt=True"
    )
    parser.add_argument("--only", default="*", help="a pattern for the names of the real images")
    options = parser.parse_args()
    for name in options.parts:
        torch.manual_seed(0)
        parts[name](options)
