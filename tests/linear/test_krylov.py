import pytest
import torch

from torchbilevel._linear.krylov import bicgstab, cg
from torchbilevel._linear.power import power_iteration, probe_like

solvers = pytest.mark.parametrize("solve", [cg, bicgstab])


def systems(dtype=torch.float64, skew=0.0):
    root = torch.randn(3, 30, 30, dtype=dtype)
    matrices = root @ root.mT / 30 + torch.eye(30) + skew * (root - root.mT)
    return (
        matrices,
        lambda x: (matrices @ x.reshape(3, 30, 1)).reshape(x.shape),
        torch.randn(3, 1, 5, 6, dtype=dtype),
    )


def dense(matrices, b):
    return torch.linalg.solve(matrices.double(), b.double().reshape(3, 30)).reshape(b.shape)


@pytest.mark.parametrize(("solve", "skew"), [(cg, 0), (bicgstab, 0), (bicgstab, 0.1)])
def test_solution_is_that_of_a_dense_solve(solve, skew):
    matrices, matvec, b = systems(skew=skew)
    solution = solve(matvec, b, torch.randn_like(b), tolerance=1e-11)
    assert solution.converged.tolist() == [True] * 3
    torch.testing.assert_close(solution.x, dense(matrices, b), rtol=0, atol=1e-9)


@solvers
def test_zero_right_hand_side_returns_without_a_product(solve):
    solution = solve(lambda x: pytest.fail("no product is needed"), torch.zeros(2, 1, 4, 4))
    assert solution.steps == 0 and solution.converged.all() and not solution.x.any()


@solvers
def test_each_image_keeps_its_accuracy_whatever_the_others_scale(solve):
    matrices, matvec, b = systems(torch.float32)
    b = b * torch.tensor([1e-13, 0, 1e12]).view(3, 1, 1, 1)
    solution, expected = solve(matvec, b), dense(matrices, b)
    assert solution.converged.all()
    for found, exact in zip(solution.x, expected, strict=True):
        assert (found - exact).norm() <= 1e-4 * exact.norm()


@solvers
def test_running_out_of_steps_is_reported_for_each_image(solve):
    matrices, matvec, b = systems()
    matrices[1] = torch.eye(30)
    solution = solve(matvec, b, tolerance=1e-10, max_steps=3)
    assert solution.converged.tolist() == [False, True, False]
    assert solution.residual[0] == pytest.approx(float((b - matvec(solution.x))[0].norm() / b[0].norm()))


@solvers
def test_a_nan_is_never_called_converged(solve):
    _, matvec, b = systems()
    assert not solve(lambda x: matvec(x) * torch.nan, b).converged.any()


def test_power_iteration_finds_each_largest_eigenvalue():
    matrices, matvec, b = systems()
    value, _ = power_iteration(matvec, probe_like(b), 300)
    torch.testing.assert_close(value.flatten(), torch.linalg.eigvalsh(matrices)[:, -1], rtol=1e-4, atol=0)
