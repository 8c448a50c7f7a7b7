"""Test images, and the paper's denoising problem in plain NumPy and SciPy, sharing no code with the package."""

from functools import cache

import numpy as np
import scipy.ndimage
import scipy.sparse as sparse
import torch
import torch.nn.functional as F
from scipy.optimize import minimize_scalar
from scipy.sparse.linalg import spsolve
from skimage import data
from torch import nn

import torchbilevel as tb


@cache
def _camera():
    return torch.from_numpy(data.camera()[::2, ::2] / 255)


def photo(height, width=None, top=40, left=90):
    return _camera()[top : top + height, left : left + (width or height)].clone()


def noisy_pair(height, width=None, noise=0.1, **where):
    clean = photo(height, width, **where)
    return clean + noise * torch.randn_like(clean), clean


def difference_matrix(height, width, boundary):
    def backward(n):
        matrix = (sparse.eye(n) - sparse.eye(n, k=-1)).tolil()
        if boundary == "neumann":
            matrix[0, 0] = 0
        if boundary == "periodic":
            matrix[0, n - 1] = -1
        return matrix

    rows = [
        sparse.kron(backward(height), sparse.eye(width)),
        sparse.kron(sparse.eye(height), backward(width)),
    ]
    return sparse.vstack(rows).tocsr()


def rho(t, gamma):
    """The paper's smoothed absolute value, and its first two derivatives."""
    a, inside = np.abs(t), np.abs(t) <= gamma
    return (
        np.where(inside, -(a**3) / (3 * gamma**2) + a**2 / gamma, a - gamma / 3),
        np.sign(t) * np.where(inside, -(a**2) / gamma**2 + 2 * a / gamma, 1),
        np.where(inside, -2 * a / gamma**2 + 2 / gamma, 0),
    )


def exact_denoise(z, weight, gamma, boundary="neumann", start=None):
    """Newton's method with backtracking, to rounding."""
    shape, z = z.shape, np.asarray(z, dtype=float).ravel()
    d = difference_matrix(*shape, boundary)
    u = z.copy() if start is None else start.ravel()

    def energy(x):
        return 0.5 * ((x - z) ** 2).sum() + weight * rho(d @ x, gamma)[0].sum()

    for _ in range(2000):
        _, first, second = rho(d @ u, gamma)
        gradient = u - z + weight * d.T @ first
        if np.abs(gradient).max() < 1e-9 * np.abs(z).max():
            return u.reshape(shape)
        step = spsolve((sparse.eye(len(z)) + weight * d.T @ sparse.diags(second) @ d).tocsc(), gradient)
        while energy(u - step) > energy(u) * (1 + 1e-14):
            step /= 2
        u = u - step
    raise AssertionError("the oracle did not converge")


def best_weight(z, b, gamma, boundary="neumann", bounds=(1e-4, 2.0)):
    """A scalar search over exact solves: the best weight, and the loss as a function of the weight."""
    last = [None]

    def loss(weight):
        last[0] = exact_denoise(z, weight, gamma, boundary, last[0])
        return 0.5 * ((last[0] - b.numpy()) ** 2).sum()

    found = minimize_scalar(lambda x: loss(np.exp(x)), bounds=np.log(bounds), options={"xatol": 5e-4})
    return np.exp(found.x), loss


class BareTV(tb.InnerProblem):
    """The paper's denoising energy as a user would write it."""

    def __init__(self, weight=0.01, smoothing=1e-2):
        super().__init__()
        self.weight, self.smoothing = nn.Parameter(torch.tensor(weight)), smoothing

    def energy(self, u, z):
        padded, gamma = F.pad(u, (1, 0, 1, 0)), self.smoothing
        t = torch.stack([u - padded[..., :-1, 1:], u - padded[..., 1:, :-1]]).abs()
        tv = torch.where(t <= gamma, t**2 / gamma - t**3 / (3 * gamma**2), t - gamma / 3)
        return 0.5 * ((u - z) ** 2).sum((1, 2, 3)) + self.weight * tv.sum((0, 2, 3, 4))


def reference(shared, name):
    with np.load(shared / "reference" / f"{name}.npz") as file:
        return {key: torch.from_numpy(file[key]) for key in file}


def true_loss(model, z, b):
    with torch.no_grad():
        return 0.5 * float((model(z) - b).abs().square().sum())


def camera_noise(side):
    """Of standard deviation 0.01, with its colour differences smoothed over several pixels."""
    grain = scipy.ndimage.gaussian_filter(torch.randn(side, side), 0.6)
    blotches = scipy.ndimage.gaussian_filter(torch.randn(3, side, side), (0, 1.6, 1.6))
    noise = torch.from_numpy(
        grain + 2 * (blotches - blotches.mean(0)) + 0.01 * torch.randn(3, side, side).numpy()
    )
    return 0.01 * noise / noise.std()
