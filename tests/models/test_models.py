import numpy as np
import pytest
import torch
from oracles import BareTV, difference_matrix, exact_denoise, noisy_pair, photo, reference, rho
from skimage.restoration import denoise_tv_chambolle
from torch import nn
from torch.nn.utils import parametrize

import torchbilevel as tb
from torchbilevel._core.batch import Batch
from torchbilevel._linear.differences import BOUNDARIES, Gradient
from torchbilevel._models.parameters import trainable
from torchbilevel._models.problem import poser
from torchbilevel._steps.outer.rule import Sums
from torchbilevel._training.objectives.clean_pairs import CleanPairs


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_energy_is_the_papers(boundary):
    u, z = torch.rand(2, 1, 1, 6, 7, dtype=torch.float64)
    tv = rho(difference_matrix(6, 7, boundary) @ u.numpy().ravel(), 0.3)[0].sum()
    energy = tb.TVDenoising(0.25, 0.3, boundary).energy(u, z)
    assert energy.item() == pytest.approx(0.5 * float((u - z).square().sum()) + 0.25 * tv)


@pytest.mark.parametrize("isotropic", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_derivatives_on_a_flat_image_are_those_of_the_quadratic(isotropic, dtype):
    model, u, v = (
        tb.TVDenoising(0.5, 1e-4, isotropic=isotropic),
        torch.ones(1, 3, 5, 5, dtype=dtype),
        torch.randn(1, 3, 5, 5, dtype=dtype),
    )
    expected = v + 0.5 * 2 / 1e-4 * Gradient().adjoint(Gradient()(v))
    torch.testing.assert_close(model.hessian_vector(u, u, v), expected, rtol=1e-4, atol=0.1)
    x = u.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(model.energy(x, u).sum(), x, create_graph=True)
    torch.testing.assert_close(torch.autograd.grad(gradient, x, v)[0], expected, rtol=1e-4, atol=0.1)
    assert not gradient.any() and model.mixed(u, u, v)["weight"] == 0


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize(("dtype", "accuracy"), [(torch.float32, 5e-4), (torch.float64, 1e-7)])
def test_restoration_is_newtons(boundary, dtype, accuracy):
    z, _ = noisy_pair(17, 19)
    restored = tb.TVDenoising(0.125, 1e-3, boundary)(z.to(dtype))
    assert restored.dtype == dtype
    np.testing.assert_allclose(restored.detach(), exact_denoise(z, 0.125, 1e-3, boundary), atol=accuracy)


def test_exact_isotropic_tv_is_scikit_images():
    z, _ = noisy_pair(20)
    # Theirs takes forward differences, which are ours on the image turned round.
    theirs = denoise_tv_chambolle(z.flip(0, 1).numpy(), 0.05, eps=1e-13, max_num_iter=5000)[::-1, ::-1]
    ours = tb.TVDenoising(0.05, smoothing=0, isotropic=True)(z, tolerance=1e-6)
    np.testing.assert_allclose(ours.detach(), theirs, atol=3e-4)


def test_restoration_matches_the_reference(shared):
    problem = reference(shared, "denoise_kodim02_128")
    restored = tb.TVDenoising(problem["weight"], boundary="dirichlet")(problem["measured"].float())
    assert (restored - problem["restored"]).abs().max() < 1e-3


@pytest.mark.parametrize("shape", [(9, 8), (3, 9, 8), (2, 3, 9, 8), (1, 7), (1, 1)])
def test_images_come_back_in_their_shape_and_unchanged_at_weight_zero(shape):
    z = torch.rand(shape)
    torch.testing.assert_close(tb.TVDenoising(0.0)(z), z)


def test_a_bare_energy_restores_what_the_built_in_does():
    z, _ = noisy_pair(16)
    torch.testing.assert_close(BareTV(0.1)(z), tb.TVDenoising(0.1, 1e-2, "dirichlet")(z), rtol=0, atol=1e-7)


class Network(nn.Module):
    def __init__(self):
        super().__init__()
        self.conv = nn.Conv2d(1, 1, (1, 2), padding=(0, 1))

    def forward(self, z):
        return 0.1 * self.conv(z)[..., 1:].sigmoid()


def softplus_weight():
    model = tb.TVDenoising(0.1, 0.1)
    parametrize.register_parametrization(model, "weight", nn.Softplus())
    return model


def tv():
    return tb.TV(0.05, 0.1)


class Charbonnier(tb.Regularizer):
    def __init__(self):
        super().__init__()
        self.log_weight = nn.Parameter(torch.tensor(-3.0))

    def energy(self, u, z):
        return self.log_weight.exp() * (u.diff(dim=-1).square() + 0.01).sqrt().sum((1, 2, 3))


MODELS = {
    "tv": lambda: tb.TVDenoising(0.05, 0.02),
    "isotropic": lambda: tb.TVDenoising(0.05, 0.1, "periodic", isotropic=True),
    "exact tv": lambda: tb.TVDenoising(0.05, 0),
    "map": lambda: tb.TVDenoising(0.02 + torch.rand(1, 6) / 10, 0.1),
    "network": lambda: tb.TVDenoising(Network(), 0.1),
    "parametrized": softplus_weight,
    "bare": lambda: BareTV(0.05, 0.1),
    "rings": lambda: tb.Deconvolution(
        tb.RingKernel((0.6, 0.3, 0.1)), 0.05, 0.3, "dirichlet", blur_boundary="periodic"
    ),
    "free kernel": lambda: tb.Deconvolution(tb.FreeKernel((2, 3)), 0.05, 1.0),
    "sum": lambda: tb.VariationalModel(tv() + tb.SecondOrderTV(0.02, 0.1) + tb.Tikhonov(0.1, 2)),
    "own regulariser": lambda: tb.VariationalModel(Charbonnier() + tv(), tb.Downsample(1)),
    "mask": lambda: tb.VariationalModel(tb.TV(0.05, 1.0), tb.Mask(torch.rand(5, 6) > 0.3)),
    "downsample": lambda: tb.VariationalModel(tb.TV(0.05, 1.0), tb.Downsample(2)),
    "mri": lambda: tb.VariationalModel(tv(), tb.FourierSampling(0.5 + torch.rand(5, 1))),
    "complex mri": lambda: tb.VariationalModel(tv(), tb.FourierSampling(0.5 + torch.rand(5, 1), True)),
    "l1": lambda: tb.VariationalModel(tb.Tikhonov(0.5), data_term=tb.SmoothL1(0.5)),
    "l1 blur": lambda: tb.VariationalModel(tb.Tikhonov(0.5), tb.Blur(tb.FreeKernel(2)), tb.SmoothL1(0.5)),
    "module": lambda: tb.VariationalModel(
        tb.Tikhonov(0.1, 0), nn.Conv2d(1, 1, (1, 3), padding=(0, 1), bias=False)
    ),
}


@pytest.fixture(params=MODELS)
def problem(request):
    z = torch.rand(2, 1, 5, 6, dtype=torch.float64)
    return MODELS[request.param]().double(), torch.fft.fft2(z, norm="ortho") if "mri" in request.param else z


def finite_differences(loss, tensor):
    flat, found = tensor.detach().view(-1), []
    for i, value in enumerate(flat.tolist()):
        sides = []
        for sign in (1, -1):
            flat[i] = value + sign * 1e-5
            sides.append(float(loss()))
        flat[i] = value
        found.append((sides[0] - sides[1]) / 2e-5)
    return torch.tensor(found, dtype=torch.float64)


def test_hypergradient_matches_finite_differences_by_every_route(problem):
    """The implicit derivative, and the single loop's forward and reverse ones with the parameters held still."""
    model, z = problem
    parameters, b = list(model.parameters()), torch.rand_like(model(z).detach())

    def loss():
        return 0.5 * (model(z, tolerance=1e-12) - b).abs().square().sum()

    found = [torch.cat([g.flatten() for g in torch.autograd.grad(loss(), parameters)])]
    with torch.no_grad():
        expected = torch.cat([finite_differences(loss, p) for p in parameters])
        for forward in (True, False):
            batch, pose, method = (
                Batch(z, b),
                poser(model),
                tb.Automatic(mode="forward" if forward else "reverse"),
            )
            step = method.single_step(pose, CleanPairs().evaluate, trainable(model, {}), pose(batch))
            warm = step.start(batch)
            for _ in range(200):
                warm, sums = step(warm, batch, torch.ones(()).double(), None)
            found.append(Sums.unpack(sums, len(expected)).gradient)
    for gradient in found:
        torch.testing.assert_close(gradient, expected, rtol=1e-3, atol=1e-4 * float(expected.abs().max()))


def test_restoration_is_stationary_and_differentiable_in_the_measurement(problem):
    model, z = problem
    assert torch.autograd.gradcheck(model, z[:1].requires_grad_(), fast_mode=True, atol=1e-4)
    if model.is_twice_differentiable(z) and model.initial(z).shape == z.shape and not z.is_complex():
        assert tb.InnerProblem.gradient(model, model(z).detach(), z).abs().max() < 1e-7


def test_gradcheck_passes_at_the_default_smoothing():
    model = tb.TVDenoising().double()
    z, weight = torch.rand(1, 1, 4, 5, dtype=torch.float64), torch.tensor(0.1, dtype=torch.float64)
    inputs = z.requires_grad_(), weight.requires_grad_()
    assert torch.autograd.gradcheck(lambda z, w: torch.func.functional_call(model, {"weight": w}, z), inputs)


def test_the_gradient_reaches_what_computed_the_weight_and_the_kernel():
    logits, z = torch.randn(10, dtype=torch.float64, requires_grad=True), photo(8)

    def restore(x):
        return tb.Deconvolution(
            x[1:].softmax(0).view(3, 3), x[0].sigmoid() / 10, 1.0, blur_boundary="periodic"
        )(z)

    assert torch.autograd.gradcheck(restore, logits, fast_mode=True)


@pytest.mark.parametrize("make", [lambda: tb.TVDenoising(0.1, 1e-2), lambda: BareTV(0.1)])
def test_memory_kept_for_backward_does_not_grow_with_the_iterations(make):
    def alive(tolerance):
        import weakref

        saved = []

        def pack(x):
            saved.append(weakref.ref(held := x.detach()))
            return held

        with torch.autograd.graph.saved_tensors_hooks(pack, lambda x: x):
            restored = make()(noisy_pair(12)[0], tolerance=tolerance)
        assert restored.requires_grad
        return sum(reference() is not None for reference in saved)

    assert alive(1e-10) == alive(1e-2)


def test_the_open_boundary_does_not_ring_from_the_edges():
    kernel, scene = torch.eye(9).flip(0) / 9, photo(72, top=100, left=120).float()
    z, clean = tb.Blur(kernel)(scene) + 0.005 * torch.randn(64, 64), scene[4:-4, 4:-4]

    def error(**options):
        return (tb.Deconvolution(kernel, 5e-4, **options)(z).detach() - clean).square()

    assert error().mean() < 2 * error()[10:-10, 10:-10].mean()
    assert error().mean() < 0.2 * error(blur_boundary="periodic").mean()


def test_a_subclass_that_changes_the_energy_loses_the_inherited_closed_forms():
    class Shifted(tb.TVDenoising):
        def energy(self, u, z):
            return super().energy(u, z + 1)

    z = photo(8)
    torch.testing.assert_close(Shifted(0.1, 0.1)(z), tb.TVDenoising(0.1, 0.1)(z) + 1)


class Lasso(tb.InnerProblem):
    class Abs(tb.Potential):
        def value(self, t):
            return t.abs()

        def prox(self, t, step):
            return t - t.clamp(-step, step)

    class Pixels:
        squared_norm = 1.0

        def __call__(self, u):
            return (u,)

        def adjoint(self, y):
            return y[0]

    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.tensor(0.25))

    def energy(self, u, z):
        return (0.5 * (u - z) ** 2 + self.weight * u.abs()).sum((1, 2, 3))

    def split(self, z):
        return tb.Split([tb.Term(self.weight, self.Pixels(), self.Abs())])


def test_a_users_proximal_map_gives_the_closed_form_and_its_derivative():
    model, z = Lasso(), torch.randn(9, 9, dtype=torch.float64)
    restored = model(z)
    torch.testing.assert_close(restored, nn.functional.softshrink(z, 0.25))
    restored.sum().backward()
    assert model.weight.grad.item() == pytest.approx(-float(z[z.abs() > 0.25].sign().sum()), abs=1e-5)


class Ridge(tb.InnerProblem):
    """Its closed forms are right, but for the one named in ``wrong``."""

    def __init__(self, wrong=None):
        super().__init__()
        self.weight, self.wrong = nn.Parameter(torch.tensor(1.0)), wrong

    def energy(self, u, z):
        return ((u - z) ** 2 + self.weight * u**2).sum((1, 2, 3)) / 2

    def gradient(self, u, z):
        return u - z + self.weight * u * (1.2 if self.wrong == "gradient" else 1)

    def hessian_vector(self, u, z, v):
        return (1 + self.weight) * v * (1.2 if self.wrong == "hessian_vector" else 1)

    def mixed(self, u, z, v):
        return {"weight": (u * v).sum() * (1.2 if self.wrong == "mixed" else 1)}


@pytest.mark.parametrize("mode", ["forward", "reverse"])
def test_a_users_closed_forms_find_the_closed_form_optimum(mode):
    model, (z, b) = Ridge(), noisy_pair(12, noise=0.3)
    assert tb.fit(model, (z, b), method=tb.Automatic(mode=mode)).converged
    assert model.weight.item() == pytest.approx(float((z * z).sum() / (z * b).sum()) - 1, rel=5e-3)


@pytest.mark.parametrize("wrong", ["gradient", "hessian_vector", "mixed"])
def test_a_wrong_closed_form_is_named(wrong):
    with pytest.raises(tb.InputError, match=f"`{wrong}` does not agree"):
        tb.fit(Ridge(wrong), noisy_pair(12))


def test_a_wrong_proximal_map_is_named(monkeypatch):
    monkeypatch.setattr(Lasso.Abs, "prox", lambda self, t, step: t - t.clamp(-2 * step, 2 * step))
    with pytest.raises(tb.InputError, match="not the proximal map"):
        Lasso()(torch.randn(9, 9))


class Scaled(Lasso):
    """``factor`` enters the ``part`` of its split that is named."""

    def __init__(self, part):
        super().__init__()
        self.part, self.factor = part, nn.Parameter(torch.tensor(0.5))

    def energy(self, u, z):
        return self.split(z).energy(u, z)

    def split(self, z):
        in_transform, in_potential, in_misfit = (
            self.factor.abs() if self.part == x else 1.0 for x in ("transform", "potential", "misfit")
        )

        def square(factor):
            class Square(tb.Potential):
                def value(self, t):
                    return factor * t * t / 2

                def prox(self, t, step):
                    return t / (1 + factor * step)

            return Square()

        class Pixels(Lasso.Pixels):
            def __call__(self, u):
                return (in_transform * u,)

            def adjoint(self, y):
                return in_transform * y[0]

        return tb.Split([tb.Term(self.weight, Pixels(), square(in_potential))], misfit=square(in_misfit))


@pytest.mark.parametrize("part", ["transform", "potential", "misfit"])
def test_a_parameter_that_the_primal_dual_step_cannot_learn_is_not_passed_over_in_silence(part):
    model, z = Scaled(part), torch.randn(9, 9)
    for use in (model, tb.SingleLoop(model), lambda z: tb.fit(model, (z, z / 2), callbacks=lambda _: True)):
        with pytest.warns(UserWarning, match="it gets none and is not learned"):
            use(z)
    model.factor.requires_grad_(False)
    stiffness = model.weight * {"transform": 0.25, "potential": 0.5, "misfit": 2}[part]
    torch.testing.assert_close(model(z), z / (1 + stiffness), rtol=1e-3, atol=1e-4)


def test_a_solve_that_runs_out_of_steps_warns():
    with pytest.warns(tb.ConvergenceWarning, match="inner problem stopped"):
        tb.TVDenoising(0.3)(noisy_pair(16)[0], max_steps=10)


def test_an_unbounded_energy_raises_instead_of_returning_nan():
    model = Ridge()
    nn.init.constant_(model.weight, -3)
    with pytest.raises(tb.DivergenceError, match="bounded below"):
        model(photo(8).float())


class Deblur(tb.InnerProblem):
    def __init__(self, operator):
        super().__init__()
        self.prior, self.operator = tb.TV(0.02, 0.1), operator

    def split(self, z):
        return tb.Split([tb.Term(self.prior.weight, Gradient(), tb.SmoothL1(0.1))], self.operator)

    def energy(self, u, z):
        return self.split(z).energy(u, z)


@pytest.mark.parametrize("make", [lambda: tb.Blur(torch.ones(3, 2) / 6), lambda: tb.Downsample(2)])
def test_a_split_takes_the_packages_operators(make):
    b = photo(16)
    z = make()(b) if isinstance(make(), tb.Downsample) else b
    z, own, built_in = (
        z + 0.05 * torch.randn_like(z),
        Deblur(make()),
        tb.VariationalModel(tb.TV(0.02, 0.1), make()),
    )
    torch.testing.assert_close(own(z, tolerance=1e-6), built_in(z, tolerance=1e-6))
    assert tb.fit(own, (z, b)).converged and tb.fit(built_in, (z, b)).converged
    assert own.prior.weight.item() == pytest.approx(built_in.regularizer.weight.item())


@pytest.mark.parametrize("filler", [torch.nan, torch.inf, -3.4e38])
@pytest.mark.parametrize("as_mask", [lambda known: known, lambda known: 255 * known.byte()])
def test_what_lies_under_a_mask_is_ignored(filler, as_mask):
    (z, b), known = noisy_pair(12), torch.rand(12, 12) < 0.7
    model, plain = (
        tb.VariationalModel(tb.Tikhonov(0.2), tb.Mask(x)) for x in (as_mask(known), known.float())
    )
    torch.testing.assert_close(model(z.masked_fill(~known, filler)), plain(z * known))
    assert tb.fit(model, (z.masked_fill(~known, filler), b)).converged
    with pytest.raises(tb.InputError, match="NaN or Inf"):
        model(z.masked_fill(known, torch.nan))


@pytest.mark.parametrize("shape", [(1, 3, 3), (1, 1, 3, 3)])
def test_a_kernels_leading_axes_are_ignored(shape):
    z, box = photo(10), torch.ones(3, 3) / 9
    expected = tb.Deconvolution(box, 0.05, 0.1)(z, tolerance=1e-4)
    for kernel in (box.view(shape), tb.FreeKernel(box.view(shape))):
        torch.testing.assert_close(
            tb.Deconvolution(kernel, 0.05, 0.1)(z, tolerance=1e-4), expected, atol=1e-4, rtol=0
        )
