"""The one interface of convex functions: regularisers, data terms, constraints and penalties."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from torch import Tensor

from torchbilevel._core.derivatives import gradient_of
from torchbilevel._core.reductions import added, mean_size, ratio
from torchbilevel._linear.maps import Field

Scalar = Tensor | float
Gain = Callable[[Field], Field]


class Functional:
    """A convex function f. A subclass writes ``value`` and ``prox``; all the rest follows from those.

    The ``field_`` methods serve the primal-dual step. Their defaults are for an f that acts entry by entry.
    """

    #: False if f is known to have a kink, so that methods which need a Hessian can refuse it.
    twice_differentiable = True
    #: True if f is known to bend everywhere. A solution then follows its parameters without jumps.
    strictly_convex = False

    def value(self, x: Tensor) -> Tensor:
        """The terms that add up to f(x): one for each entry or pixel where f is such a sum, or else f(x) itself."""
        raise NotImplementedError(f"define {type(self).__name__}.value to evaluate it")

    def prox(self, x: Tensor, step: Scalar) -> Tensor:
        """``argmin_v step·f(v) + ½‖v - x‖²``. ``step`` is a number, or a tensor that broadcasts against ``x``."""
        raise NotImplementedError(f"{type(self).__name__} must define prox(x, step)")

    def conjugate_prox(self, y: Tensor, step: Scalar) -> Tensor:
        """The proximal map of f's conjugate; by Moreau's identity unless overridden."""
        return y - step * self.prox(y / step, 1 / step)

    def __call__(self, x: Tensor) -> Tensor:
        """The value f(x)."""
        return self.value(x).sum()

    def for_measurement(self, z: Tensor) -> "Functional":
        """As a data term: the function of ``Au - z`` for this ``z``."""
        return self

    def check_measurement(self, z: Tensor) -> None:
        """As a data term: raise if it cannot take ``z``."""

    def field_value(self, field: Field) -> Tensor:
        return added([self.value(t) for t in field])

    def field_slope(self, field: Field) -> Field:
        return tuple(gradient_of(self.value, t) for t in field)

    def field_scale(self, field: Field) -> Tensor:
        """Per image, the size of t over which f′ builds up; the dual step length is the weight over this."""
        return added([mean_size(t) for t in field]) / (2 * len(field))

    def field_resolvent(self, s: Field, weight: Tensor, sigma: Tensor) -> tuple[Field, Gain]:
        """Solve ``weight·f′(t) + sigma·t = s``. Return f′(t), and the derivative of ``sigma·t`` in ``s``."""
        points = tuple(self.prox(x / sigma, weight / sigma) for x in s)
        gains = [gradient_of(lambda x: self.prox(x, weight / sigma), x / sigma) for x in s]
        at_weight_zero = self.field_slope(points)
        slopes = (ratio(x - sigma * t, weight, v) for x, t, v in zip(s, points, at_weight_zero, strict=True))
        return tuple(slopes), entrywise(gains)


def entrywise(gains: list[Tensor]) -> Gain:
    return lambda field: tuple(gain * x for gain, x in zip(gains, field, strict=True))


class Potential(Functional):
    """A convex function φ applied to each entry, for a :class:`Term` or as a data term.

    A subclass writes :meth:`value` and :meth:`prox`.

    Example:
        >>> import torch, torchbilevel as tb
        >>> class Absolute(tb.Potential):
        ...     def value(self, t):
        ...         return t.abs()
        ...     def prox(self, t, step):
        ...         return t - t.clamp(-step, step)
        >>> Absolute().prox(torch.tensor([0.5, 3.0]), 1.0)
        tensor([0., 2.])
        >>> model = tb.VariationalModel(tb.TV(), data_term=Absolute())
    """

    def value(self, t: Tensor) -> Tensor:
        """φ of each entry of ``t``."""
        return super().value(t)

    def prox(self, t: Tensor, step: Scalar) -> Tensor:
        """``argmin_x ½(x - t)² + step·φ(x)`` for each entry. ``step`` is a number or broadcasts against ``t``."""
        return super().prox(t, step)


class Penalty(Functional):
    """A convex function R of one parameter tensor, added to the training loss. The base class is zero.

    A subclass writes :meth:`prox`, and :meth:`value` if the reported loss should include it. Give it to :func:`fit`
    under the parameter's name, as in ``penalties={"weight": AtMostOne()}``.

    Example:
        >>> import torch, torchbilevel as tb
        >>> class AtMostOne(tb.Penalty):
        ...     def prox(self, x, step):
        ...         return x.clamp(0, 1)
        >>> AtMostOne().prox(torch.tensor([0.5, 3.0]), 1.0)
        tensor([0.5000, 1.0000])
    """

    def prox(self, x: Tensor, step: Scalar) -> Tensor:
        """``argmin_y ½‖y - x‖² + step·R(y)``. With ``step`` zero, it projects onto R's domain."""
        return x

    def value(self, x: Tensor) -> Tensor:
        """R(x). A constraint leaves it at zero."""
        return x.new_zeros(())


class Convex(Functional, ABC):
    """A convex function f for the primal-dual solvers, which never ask for its value. A subclass writes ``prox``.

    The proximal map of the conjugate follows from Moreau's identity, ``prox_{σf*}(y) = y - σ·prox_{f/σ}(y/σ)``.

    Example:
        >>> import torch
        >>> from torchbilevel.primaldual import Convex
        >>> class Positive(Convex):
        ...     def prox(self, x, step):
        ...         return x.clamp(min=0)
        >>> Positive().conjugate_prox(torch.tensor([-1.0, 2.0]), 1.0)
        tensor([-1.,  0.])
    """

    @abstractmethod
    def prox(self, x: Tensor, step: Scalar) -> Tensor:
        """``argmin_v step·f(v) + ½‖v - x‖²``. ``step`` is a number, or a tensor that broadcasts against ``x``."""

    def value(self, x: Tensor) -> Tensor:
        return super().value(x) if type(self).__call__ is Functional.__call__ else self(x)
