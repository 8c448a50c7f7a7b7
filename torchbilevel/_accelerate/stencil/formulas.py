"""PyTorch's entrywise operations and reductions as C++, which reads alike for numbers and for vectors of them."""

import math
from string import Formatter
from typing import Any

import torch

from torchbilevel._accelerate.stencil.graph import Unsupported

#: Fields are named as in the operation's schema. The functions are those of ``prelude.hpp``.
_ARITHMETIC = {
    "abs": "magnitude({self})",
    "add": "{self} + {alpha} * {other}",
    "addcdiv": "{self} + {value} * {tensor1} / {tensor2}",
    "addcmul": "{self} + {value} * {tensor1} * {tensor2}",
    "clamp_max": "minimum({self}, {max})",
    "clamp_min": "maximum({self}, {min})",
    "div": "{self} / {other}",
    "lerp": "interpolate({self}, {end}, {weight})",
    "maximum": "maximum({self}, {other})",
    "minimum": "minimum({self}, {other})",
    "mul": "{self} * {other}",
    "nan_to_num": "finite({self}, {nan}, {posinf}, {neginf})",
    "neg": "-{self}",
    "reciprocal": "1 / {self}",
    "relu": "positive_part({self})",
    "rsqrt": "1 / root({self})",
    "rsub": "{other} - {alpha} * {self}",
    "sgn": "sign({self})",
    "sign": "sign({self})",
    "sqrt": "root({self})",
    "sub": "{self} - {alpha} * {other}",
    "threshold_backward": "{self} <= {threshold} ? {zero} : {grad_output}",
}
# These have no vector form here; PyTorch's compiler has.
_LIBRARY = {
    "exp": "__builtin_exp({self})",
    "log": "__builtin_log({self})",
    "pow": "__builtin_pow({self}, {exponent})",
}
_COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_LOGIC = {
    f"{kind}_{name}": code
    for kind in ("logical", "bitwise")
    for name, code in {"and": "{self} & {other}", "or": "{self} | {other}", "not": "!{self}"}.items()
}
# These choose or copy, and so work on truth values too.
_COPIES = {
    "where": "{condition} ? {self} : {other}",
    "masked_fill": "{mask} ? {value} : {self}",
    "copy": "{src}",
    "fill": "{value}",
    "scalar_tensor": "{s}",
    **dict.fromkeys(["clone", "_to_copy"], "{self}"),
    **dict.fromkeys(
        ["zero", "zeros", "zeros_like", "new_zeros", "empty", "empty_like", "new_empty"], "{zero}"
    ),
    **dict.fromkeys(["ones", "ones_like", "new_ones"], "{one}"),
    **dict.fromkeys(["full", "full_like", "new_full"], "{fill_value}"),
}
# What these say shows in the result's shape and type. Any other argument that a formula leaves out must be None.
_IMMATERIAL = {"self", "size", "dtype", "layout", "device", "pin_memory", "memory_format", "non_blocking"}
_LARGEST_EXPONENT = 4

#: The start, the step from ``{0}`` with an entry ``{1}``, and the result of ``{0}`` over ``count`` entries.
REDUCTIONS = {
    "sum": (0.0, "{0} + {1}", "{{0}}"),
    "mean": (0.0, "{0} + {1}", "{{0}} / {count}"),
    "amax": (-math.inf, "maximum({0}, double({1}))", "{{0}}"),
    "linalg_vector_norm": (0.0, "{0} + double({1}) * {1}", "root({{0}})"),
}


def literal(x: float) -> str:
    if math.isfinite(x):
        return repr(float(x))
    return '__builtin_nan("")' if math.isnan(x) else "-" * (x < 0) + "__builtin_inf()"


def _is_product(exponent: Any) -> bool:
    return isinstance(exponent, int | float) and abs(exponent) <= _LARGEST_EXPONENT and not exponent % 0.5


def _power(exponent: float) -> str:
    whole, half = divmod(abs(exponent), 1)
    product = " * ".join(["{self}"] * int(whole) + ["root({self})"] * bool(half)) or "{one}"
    return f"1 / ({product})" if exponent < 0 else product


def formula(name: str, arguments: dict[str, Any]) -> tuple[str, dict[str, Any], str]:
    """The code, the operands that it names, and its kind: arithmetic, library, comparison, logic or copy."""
    given = {key: x for key, x in arguments.items() if x is not None}
    kind, code = "arithmetic", _ARITHMETIC.get(name)
    if name == "pow" and _is_product(given["exponent"]):
        code = _power(given.pop("exponent"))
    elif name == "clamp":
        code = "maximum({self}, {min})" if "min" in given else "{self}"
        code = f"minimum({code}, {{max}})" if "max" in given else code
    elif name in _LIBRARY:
        kind, code = "library", _LIBRARY[name]
    elif name in _COMPARISONS:
        kind, code = "comparison", f"{{self}} {_COMPARISONS[name]} {{other}}"
    elif name in _LOGIC:
        kind, code = "logic", _LOGIC[name]
    elif name in _COPIES:
        kind, code = "copy", _COPIES[name]
    fields = [field for _, field, _, _ in Formatter().parse(code or "") if field]
    if code is None or set(given) - set(fields) - _IMMATERIAL:
        raise Unsupported(name)
    given = {"zero": 0, "one": 1, **given}
    if name == "nan_to_num":
        largest = torch.finfo(given["self"].dtype).max
        given = {"nan": 0, "posinf": largest, "neginf": -largest, **given}
    return code, {field: given[field] for field in fields}, kind
