"""Safetensors files with a kind and a format version. Nothing is unpickled, and no stored name is imported."""

import json
import os
from collections.abc import Mapping
from typing import Any

import safetensors
import safetensors.torch
from torch import Tensor

from torchbilevel import __version__
from torchbilevel._core.errors import FileFormatError
from torchbilevel._io.atomic import atomic_write

Path = str | os.PathLike[str]


def write_file(path: Path, kind: str, version: int, tensors: Mapping[str, Tensor], contents: Any) -> None:
    metadata = {"kind": kind, "format_version": str(version), "written_by": __version__}
    # Safetensors refuses tensors that share memory.
    separate = {name: x.detach().cpu().contiguous().clone() for name, x in tensors.items()}
    encoded = safetensors.torch.save(separate, {**metadata, "contents": json.dumps(contents)})
    with atomic_write(path) as file:
        file.write(encoded)


def read_file(path: Path, kind: str, newest: int) -> tuple[dict[str, Tensor], Any]:
    # Python's own errors for a missing file or a folder are clearer than those of safetensors.
    open(path, "rb").close()
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            if metadata.get("kind") != kind:
                raise FileFormatError(
                    f"{path} is not a {kind} file (it says: {metadata.get('kind', 'nothing')})"
                )
            check_version(int(metadata["format_version"]), newest, str(path))
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
            return tensors, json.loads(metadata["contents"])
    except FileFormatError:
        raise
    except (safetensors.SafetensorError, KeyError, ValueError) as error:
        raise FileFormatError(f"{path} is truncated, damaged or not a {kind} file ({error})") from None


def check_version(version: int, newest: int, what: str) -> None:
    if version > newest:
        raise FileFormatError(
            f"{what} has format version {version}, and this release reads up to {newest}; upgrade torchbilevel"
        )


def _children(tree: Any) -> dict[Any, Any] | None:
    if hasattr(tree, "_asdict"):
        return tree._asdict()
    return (
        tree if isinstance(tree, dict) else dict(enumerate(tree)) if isinstance(tree, list | tuple) else None
    )


def flatten(tree: Any, prefix: str) -> dict[str, Any]:
    """The leaves of nested dicts, lists and named tuples, under names such as ``prefix/cells/0/u``."""
    children = _children(tree)
    if children is None:
        return {prefix: tree}
    return {
        name: x for key, child in children.items() for name, x in flatten(child, f"{prefix}/{key}").items()
    }


def refill(template: Any, prefix: str, leaves: Mapping[str, Any]) -> Any:
    """The inverse of :func:`flatten`: ``template`` with the stored leaves, each on its template's device."""
    children = _children(template)
    if children is None:
        return leaves[prefix].to(template.device) if isinstance(template, Tensor) else leaves[prefix]
    filled = {key: refill(child, f"{prefix}/{key}", leaves) for key, child in children.items()}
    if isinstance(template, dict):
        return filled
    return type(template)(**filled) if hasattr(template, "_asdict") else type(template)(filled.values())
