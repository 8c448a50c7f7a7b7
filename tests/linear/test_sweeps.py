import pytest
import torch

from torchbilevel._linear.differences import Gradient
from torchbilevel._linear.sweeps import gauss_seidel, jacobi, over_relax, quasi_cg

H, W = 4, 5


@pytest.fixture
def system():
    """Two different five-point systems in one batch, as a matvec and as dense matrices."""
    gradient = Gradient()
    weights = torch.rand(2, 2, 1, H, W, dtype=torch.float64) + 0.1

    def matvec(x):
        return x + gradient.adjoint(tuple(a * d for a, d in zip(weights, gradient(x), strict=True)))

    basis = torch.eye(H * W, dtype=torch.float64).view(-1, 1, 1, H, W)
    dense = matvec(basis).flatten(2).permute(1, 2, 0)
    b, x = torch.randn(2, 2, 1, H, W, dtype=torch.float64)
    return matvec, b, x, dense.diagonal(dim1=1, dim2=2).reshape(x.shape), dense


def split_sweep(dense, easy, b, x):
    """Equation (2.15) with N = easy."""
    right = b.flatten(1) - ((dense - easy) @ x.flatten(1)[..., None])[..., 0]
    return torch.linalg.solve(easy, right).view_as(x)


def red_black_triangle(dense):
    colour = ((torch.arange(H)[:, None] + torch.arange(W)) % 2).flatten()
    return dense * (colour[:, None] >= colour)


def test_jacobi_inverts_the_diagonal(system):
    matvec, b, x, diagonal, dense = system
    expected = split_sweep(dense, dense * torch.eye(H * W), b, x)
    torch.testing.assert_close(jacobi(matvec, b, x, diagonal), expected)


def test_gauss_seidel_inverts_the_lower_triangle_in_red_black_order(system):
    matvec, b, x, diagonal, dense = system
    expected = split_sweep(dense, red_black_triangle(dense), b, x)
    torch.testing.assert_close(gauss_seidel(matvec, b, x, diagonal), expected)


def test_over_relaxation_scales_the_inverted_part(system):
    matvec, b, x, diagonal, dense = system
    expected = split_sweep(dense, 1.7 * red_black_triangle(dense), b, x)
    torch.testing.assert_close(over_relax(x, gauss_seidel(matvec, b, x, diagonal), 0.7), expected)


def test_quasi_cg_on_a_fixed_matrix_ends_in_as_many_sweeps_as_unknowns(system):
    matvec, b, x, _, dense = system
    direction = torch.zeros_like(x)
    for _ in range(H * W):
        x, direction = quasi_cg(matvec, b, x, direction)
    torch.testing.assert_close(x.flatten(1), torch.linalg.solve(dense, b.flatten(1)), rtol=0, atol=1e-9)


def test_quasi_cg_leaves_a_solved_image_alone_while_the_other_moves(system):
    matvec, b, x, _, _ = system
    b[0] = matvec(x)[0]
    new, direction = quasi_cg(matvec, b, x, torch.zeros_like(x))
    assert torch.equal(new[0], x[0])
    assert not direction[0].any()
    assert (new[1] - x[1]).norm() > 0.1
