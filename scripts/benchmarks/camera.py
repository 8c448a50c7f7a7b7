"""A camera with random settings: photon noise under a Bayer mosaic, then all that turns it into a JPEG file."""

import cv2
import numpy as np
import torch

YCBCR = np.array([[0.299, 0.587, 0.114], [-0.169, -0.331, 0.5], [0.5, -0.419, -0.081]], np.float32)
CROSSTALK = np.array([[0, 0.8, 0.2], [0.4, 0, 0.6], [0.1, 0.9, 0]], np.float32)
SHOTS = 40


def blurred(image, width):
    return cv2.GaussianBlur(image, (0, 0), width)


def scene(photograph, side, rng):
    """A magnified crop in linear light, behind a lens."""
    zoom = rng.uniform(1, 2.5)
    image = cv2.resize(
        photograph.permute(1, 2, 0).numpy(), None, fx=zoom, fy=zoom, interpolation=cv2.INTER_CUBIC
    )
    y, x = (rng.integers(n - side + 1) for n in image.shape[:2])
    return blurred(image[y : y + side, x : x + side].clip(0, 1) ** 2.2, 0.8)


def shoot(photograph, side, rng):
    """One shot of a part of ``photograph``, and the mean of many, each ``(3, side, side)``. ``side`` is even."""
    saturation = rng.uniform(0.2, 0.7)
    colours = (1 + saturation) * np.eye(3, dtype=np.float32) - saturation * CROSSTALK
    mosaic = np.tile([[0, 1], [1, 2]], (side // 2, side // 2))
    balance = np.array([rng.uniform(1.5, 2.2), 1, rng.uniform(1.4, 2.2)])[mosaic]
    light = scene(photograph, side, rng) @ np.linalg.inv(colours).T
    raw = np.take_along_axis(light, mosaic[..., None], 2)[..., 0] / balance
    photon = np.exp(rng.uniform(np.log(3e-4), np.log(3e-3)))
    blur, colour_blur, sharpening = rng.uniform(0.3, 0.9), rng.uniform(0.5, 2.5), rng.uniform(0, 1.2)
    smoothing, colour_smoothing, threshold = photon**0.5 * rng.uniform(0.01, (0.8, 1.2, 0.3))
    sampling = rng.choice([getattr(cv2, f"IMWRITE_JPEG_SAMPLING_FACTOR_{x}") for x in (444, 422, 420)])
    jpeg = [
        cv2.IMWRITE_JPEG_QUALITY,
        int(rng.integers(93, 100)),
        cv2.IMWRITE_JPEG_SAMPLING_FACTOR,
        int(sampling),
    ]

    def developed(values):
        counts = (40_000 * (balance * values + 0.1)).clip(0, 65_535).astype(np.uint16)
        rgb = cv2.cvtColor(counts, cv2.COLOR_BayerBG2RGB_EA).astype(np.float32) / 40_000 - 0.1
        ycc = rgb @ (YCBCR @ colours).T
        ycc = np.dstack([blurred(ycc[..., 0], blur), blurred(ycc, colour_blur)[..., 1:]])
        rgb = (ycc @ np.linalg.inv(YCBCR).T).clip(0, 1)
        ycc = np.where(rgb < 0.018, 4.5 * rgb, 1.099 * rgb**0.45 - 0.099) @ YCBCR.T
        luma = cv2.bilateralFilter(ycc[..., 0], 5, smoothing, 1.2)
        detail = luma - blurred(luma, 1.3)
        luma += sharpening * (detail - detail.clip(-threshold, threshold))
        ycc = np.dstack([luma, cv2.bilateralFilter(ycc, 9, colour_smoothing, 3)[..., 1:]])
        rgb = (255 * ycc @ np.linalg.inv(YCBCR).T).round().clip(0, 255).astype(np.uint8)
        return cv2.imdecode(cv2.imencode(".jpg", rgb[..., ::-1], jpeg)[1], cv2.IMREAD_COLOR)[..., ::-1] / 255

    std = np.sqrt(photon * raw.clip(0) + (1.5 * photon) ** 2)
    shots = torch.tensor(np.stack([developed(rng.normal(raw, std)) for _ in range(SHOTS + 1)]))
    shots = shots.permute(0, 3, 1, 2).float().contiguous()
    return shots[0], shots[1:].mean(0)
