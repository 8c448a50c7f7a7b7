"""The format of checkpoints and of ``SingleLoop`` states: their keys, and the migration from each older version."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchbilevel._core.errors import FileFormatError
from torchbilevel._core.result import Record
from torchbilevel._io.storage import read_file, write_file

_KIND = "torchbilevel checkpoint"
CHECKPOINT_VERSION, LAYER_VERSION = 2, 1

#: The key under which a field is stored. A field that is not listed has its own name; so to rename one, list it.
#: The parts of a field with an empty key are stored beside its siblings.
_KEYS = {
    "outer": "",
    "signal": "energy",
    "scale": "yardstick",
    "checked": "reviewed",
    "checked_loss": "reviewed_loss",
}
# Below these, the names are the user's or a rule's own.
_VERBATIM = ("model", "given", "rule")
#: The columns of the stored history, each with its field of ``Record``. NaN stands for ``None``.
_COLUMNS = (
    "step",
    "seconds",
    "loss",
    "outer_residual",
    "inner_residual",
    "adjoint_residual",
    "validation_loss",
)

Leaves = dict[str, Any]


def _children(tree: Any, prefix: str) -> dict[Any, tuple[str, Any]] | None:
    """For each field, item or index of ``tree``: its full key, and its value."""
    if not isinstance(tree, dict | list | tuple):
        return None
    items = (
        tree._asdict()
        if hasattr(tree, "_asdict")
        else tree
        if isinstance(tree, dict)
        else dict(enumerate(tree))
    )
    keys: dict[Any, Any] = {} if prefix.rpartition("/")[2] in _VERBATIM else _KEYS
    return {
        name: (f"{prefix}/{keys.get(name, name)}".removesuffix("/"), child) for name, child in items.items()
    }


def stored(tree: Any, prefix: str) -> Leaves:
    """The leaves of nested dicts, lists and named tuples, under keys such as ``prefix/cells/0/warm/inner/u``."""
    children = _children(tree, prefix)
    if children is None:
        return {prefix: tree}
    return {name: x for key, child in children.values() for name, x in stored(child, key).items()}


def restored(template: Any, prefix: str, leaves: Mapping[str, Any]) -> Any:
    """The inverse of :func:`stored`: ``template`` with the stored leaves, each on its template's device."""
    children = _children(template, prefix)
    if children is None:
        return leaves[prefix].to(template.device) if isinstance(template, Tensor) else leaves[prefix]
    filled = {name: restored(child, key, leaves) for name, (key, child) in children.items()}
    if isinstance(template, dict):
        return filled
    return type(template)(**filled) if hasattr(template, "_asdict") else type(template)(filled.values())


def _history_tensors(history: Sequence[Record]) -> Leaves:
    rows = [
        [math.nan if (x := getattr(record, name)) is None else x for name in _COLUMNS] for record in history
    ]
    columns = {
        f"history/parameters/{name}": [r.parameters[name] for r in history]
        for r in history[:1]
        for name in r.parameters
    }
    return {
        name: torch.tensor(x, dtype=torch.float64) for name, x in {"history/steps": rows, **columns}.items()
    }


def _history(leaves: Leaves, order: Sequence[str]) -> list[Record]:
    columns = {
        name: leaves[key].tolist() for name in order if (key := f"history/parameters/{name}") in leaves
    }
    return [
        Record(
            int(step),
            seconds,
            loss,
            {name: x[i] for name, x in columns.items()},
            *(None if math.isnan(x) else x for x in rest),
        )
        for i, (step, seconds, loss, *rest) in enumerate(leaves["history/steps"].tolist())
    ]


def _from_version_1(leaves: Leaves) -> Leaves:
    """The history was in the header, a stream's images were ``z`` and ``b``, and there was no objective or search."""
    history = [Record(**record) for record in leaves.pop("history")]
    renamed = {re.sub(r"(cells/\d+)/z$", r"\1/batch/measured", key): x for key, x in leaves.items()}
    renamed = {re.sub(r"(cells/\d+)/b$", r"\1/batch/target", key): x for key, x in renamed.items()}
    alpha, restarts = leaves["shared/loop/alpha"], leaves["shared/loop/restarts"]
    search = {"start": alpha, "optimum": alpha, "optimum_loss": math.inf, "restarts": restarts}
    added = {"identity": {**leaves["identity"], "objective": "CleanPairs"}, "shared/loop/safe_loss": math.inf}
    return renamed | _history_tensors(history) | stored(search, "shared/search") | added


#: Each turns the leaves of its version into those of the next.
_MIGRATIONS: dict[int, Callable[[Leaves], Leaves]] = {1: _from_version_1}


def read_checkpoint(path: Path) -> Leaves:
    """The stored leaves in the newest format, with the ``identity`` and the ``history``."""
    tensors, contents, version = read_file(path, _KIND, CHECKPOINT_VERSION)
    try:
        leaves = {**tensors, **contents}
        leaves |= {name: torch.view_as_complex(tensors[name]) for name in leaves.pop("complex", ())}
        for older in range(version, CHECKPOINT_VERSION):
            leaves = _MIGRATIONS[older](leaves)
        return {**leaves, "history": _history(leaves, leaves["identity"]["parameters"])}
    except (IndexError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise FileFormatError(f"{path} is damaged ({error!r})") from None


def write_checkpoint(path: Path, leaves: Leaves, identity: dict[str, Any], history: Sequence[Record]) -> None:
    tensors = {name: x for name, x in leaves.items() if isinstance(x, Tensor)}
    contents = {name: x for name, x in leaves.items() if name not in tensors}
    # Safetensors has no complex128.
    pairs = {name: torch.view_as_real(x.resolve_conj()) for name, x in tensors.items() if x.is_complex()}
    write_file(
        path,
        _KIND,
        CHECKPOINT_VERSION,
        tensors | pairs | _history_tensors(history),
        {**contents, "identity": identity, "complex": list(pairs)},
    )
