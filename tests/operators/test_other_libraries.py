"""Operators from elsewhere, each against a dense solve with the matrix that the operator itself gives."""

import warnings

import numpy as np
import pytest
import torch
from oracles import noisy_pair
from scipy.sparse.linalg import aslinearoperator
from skimage import transform

import torchbilevel as tb
from torchbilevel._operators.layouts import tensors_in

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")

SHAPE = (1, 8, 8)


def flat(measured):
    parts = (torch.view_as_real(x) if x.is_complex() else x for x in tensors_in(measured))
    return torch.cat([x.flatten(1) for x in parts], 1).double()


def assert_solves_like_its_matrix(operator, measure, shape=SHAPE, dtype=torch.float32, tolerance=2e-3):
    clean, count = torch.randn(2, *shape, dtype=dtype), int(np.prod(shape))
    basis = torch.eye(count, dtype=dtype)
    basis = torch.cat([basis, 1j * basis]) if dtype.is_complex else basis
    matrix, z = flat(measure(basis.view(-1, *shape))).T, measure(clean)
    weight = 0.2 * float(torch.linalg.matrix_norm(matrix, 2)) ** 2
    expected = torch.linalg.solve(matrix.T @ matrix + weight * torch.eye(len(basis)), matrix.T @ flat(z).T)
    expected = (expected.T.to(dtype) @ basis).view_as(clean)
    model = tb.VariationalModel(tb.Tikhonov(weight, order=0), operator)
    found = model(z, tolerance=1e-4)
    assert found.shape == clean.shape and (found - expected).norm() < tolerance * expected.norm()
    return model, z, clean


def lines():
    return (torch.rand(8) > 0.4).float().expand(8, 8)


def blur():
    return torch.rand(1, 1, 3, 3)


DEEPINV = {
    "Denoising": lambda p: (p.Denoising(p.GaussianNoise(0.1)), SHAPE),
    "Inpainting": lambda p: (p.Inpainting(SHAPE, 0.6), SHAPE),
    "Blur": lambda p: (p.Blur(blur(), padding="valid"), SHAPE),
    "BlurFFT": lambda p: (p.BlurFFT(SHAPE, blur()), SHAPE),
    "Downsampling": lambda p: (p.Downsampling(SHAPE, "bilinear", 2), SHAPE),
    "Decolorize": lambda p: (p.Decolorize(), (3, 8, 8)),
    "Demosaicing": lambda p: (p.Demosaicing((3, 8, 8)), (3, 8, 8)),
    "MRI": lambda p: (p.MRI(lines()), (2, 8, 8)),
    "MultiCoilMRI": lambda p: (
        p.MultiCoilMRI(lines(), torch.randn(1, 3, 8, 8, dtype=torch.complex64)),
        (2, 8, 8),
    ),
    "CompressedSensing": lambda p: (p.CompressedSensing(30, SHAPE), SHAPE),
    "channelwise": lambda p: (p.CompressedSensing(30, (2, 8, 8), channelwise=True), (2, 8, 8)),
    "SinglePixelCamera": lambda p: (p.SinglePixelCamera(16, SHAPE), SHAPE),
    "Tomography": lambda p: (p.Tomography(6, 8, normalize=False), SHAPE),
    "stacked": lambda p: (p.stack(p.Inpainting(SHAPE, 0.5), p.CompressedSensing(10, SHAPE)), SHAPE),
    "composed": lambda p: (p.compose(p.BlurFFT(SHAPE, blur()), p.Inpainting(SHAPE, 0.5)), SHAPE),
}


@pytest.mark.parametrize("name", DEEPINV)
def test_deepinvs_physics_work_as_they_are(name):
    with warnings.catch_warnings(action="ignore"):
        physics, shape = DEEPINV[name](pytest.importorskip("deepinv.physics"))
    model, z, clean = assert_solves_like_its_matrix(physics, physics.A, shape)
    if name in ("MultiCoilMRI", "CompressedSensing", "stacked"):
        assert tb.SingleLoop(model)(z).shape == clean.shape
        assert tb.fit(model, (z, clean / 2), tolerance=0.05).converged


def test_deepinvs_inexact_back_projection_is_measured_and_used():
    physics = pytest.importorskip("deepinv.physics").Tomography(
        6, 8, adjoint_via_backprop=False, normalize=False
    )
    with pytest.warns(UserWarning, match=r"adjoint is off by \d"):
        assert_solves_like_its_matrix(physics, physics.A, tolerance=0.2)


def matrix(dtype=float):
    return torch.randn(20, 64, dtype=torch.complex128 if dtype is complex else torch.float64).numpy()


def pair(a, inward, outward):
    def forward(x):
        assert isinstance(x, np.ndarray) and x.shape == inward
        return (a @ x.ravel()).reshape(outward)

    return forward, lambda y: (a.conj().T @ y.ravel()).reshape(inward)


OTHERS = {
    "scipy": lambda: (tb.LinearOperator(aslinearoperator(matrix()), image_shape=(8, 8)), torch.float32),
    "complex scipy": lambda: (
        tb.LinearOperator(aslinearoperator(matrix(complex)), image_shape=SHAPE),
        torch.complex128,
    ),
    "numpy": lambda: (tb.LinearOperator(*pair(1e4 * matrix(), (8, 8), (4, 5))), torch.float64),
    "numpy with channels": lambda: (tb.LinearOperator(*pair(matrix(), SHAPE, (2, 1, 2, 5))), torch.float32),
    "real image": lambda: (
        tb.LinearOperator(*pair(matrix(complex), (8, 8), (20,)), None, False),
        torch.float32,
    ),
    "torch fft": lambda: (tb.LinearOperator(lambda u: 1e-4 * torch.fft.fft2(u)), torch.float32),
    "complex torch": lambda: (
        tb.LinearOperator(lambda u: torch.fft.fft2(u).flatten(1)[:, ::2], None, SHAPE, complex_image=True),
        torch.complex64,
    ),
}


@pytest.mark.parametrize("name", OTHERS)
def test_arrays_and_complex_values_of_any_shape_and_scale_work(name):
    operator, dtype = OTHERS[name]()
    model, z, _ = assert_solves_like_its_matrix(operator, operator, dtype=dtype)
    torch.testing.assert_close(
        model(z[0], tolerance=1e-4).squeeze(), model(z, tolerance=1e-4)[0, 0], rtol=0, atol=2e-3
    )


def test_sigpys_non_cartesian_transform_and_astras_projector_work_as_they_are():
    sigpy, astra = pytest.importorskip("sigpy"), pytest.importorskip("astra")
    rays = astra.create_proj_geom("parallel", 1, 12, np.arange(5) * 0.6)
    tomography = astra.OpTomo(astra.create_projector("linear", rays, astra.create_vol_geom(8, 8)))
    assert_solves_like_its_matrix(tomography, tb.LinearOperator(tomography))
    nufft = sigpy.linop.NUFFT((8, 8), 8 * torch.rand(5, 6, 2).numpy() - 4)
    assert_solves_like_its_matrix(nufft, tb.LinearOperator(nufft), dtype=torch.complex64)


def test_the_gradient_through_a_numpy_pair_is_that_through_its_tensor_twin():
    a, z, gradients = matrix(), torch.randn(2, 20, dtype=torch.float64, requires_grad=True), []
    twin = tb.LinearOperator(lambda u: u.flatten(1) @ torch.from_numpy(a).T, image_shape=SHAPE)
    for operator in (tb.LinearOperator(*pair(a, (8, 8), (20,))), twin):
        model = tb.VariationalModel(tb.Tikhonov(20.0), operator)
        gradients.append(
            torch.autograd.grad(model(z, tolerance=1e-7).square().sum(), (z, *model.parameters()))
        )
    torch.testing.assert_close(*gradients, rtol=1e-4, atol=1e-7)


def test_the_learned_weight_follows_the_operators_scale():
    (z, clean), weights = noisy_pair(16), []
    for scale in (1.0, 1e-3, 1e3):
        model = tb.VariationalModel(tb.TV(smoothing=0.05), lambda u, scale=scale: scale * u)
        assert tb.fit(model, (scale * z, clean)).converged
        weights.append(model.regularizer.weight.item() / scale**2)
    assert weights[1:] == pytest.approx(2 * weights[:1], rel=0.01)


def test_an_approximate_adjoint_is_rescaled_and_its_error_is_told():
    a = matrix()
    stated = 7 * (a + 0.1 * matrix())
    operator = tb.LinearOperator(pair(a, (8, 8), (20,))[0], pair(stated, (8, 8), (20,))[1])
    with pytest.warns(UserWarning, match=r"off by ([7-9]|1[0-3])(\.\d)? % once it is multiplied by 0\.14"):
        assert_solves_like_its_matrix(operator, operator, tolerance=0.2)


@pytest.mark.filterwarnings("ignore:Radon transform")
@pytest.mark.parametrize(
    ("make", "z", "cause"),
    [
        (lambda: tb.LinearOperator(aslinearoperator(matrix())), torch.ones(20), "image_shape"),
        (lambda: tb.LinearOperator(np.fft.fft2), torch.ones(8, 8) + 0j, "needs its adjoint"),
        (
            lambda: tb.LinearOperator(pair(matrix(), (8, 8), (20,))[0], pair(matrix(), (8, 8), (20,))[1]),
            torch.ones(20),
            "adjoint is wrong",
        ),
        (
            lambda: tb.LinearOperator(lambda x: transform.radon(x, np.arange(0, 180, 9)), transform.iradon),
            torch.ones(16, 20),
            "adjoint is wrong",
        ),
    ],
)
def test_what_cannot_work_is_refused_by_name(make, z, cause):
    with pytest.raises(tb.InputError, match=cause):
        tb.VariationalModel(tb.TV(), make())(z)
