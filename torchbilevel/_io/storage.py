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


def read_file(path: Path, kind: str, newest: int) -> tuple[dict[str, Tensor], Any, int]:
    """The tensors, the other contents, and the file's format version."""
    # Python's own errors for a missing file or a folder are clearer than those of safetensors.
    open(path, "rb").close()
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            if metadata.get("kind") != kind:
                raise FileFormatError(
                    f"{path} is not a {kind} file (it says: {metadata.get('kind', 'nothing')})"
                )
            check_version(version := int(metadata["format_version"]), newest, str(path))
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
            return tensors, json.loads(metadata["contents"]), version
    except FileFormatError:
        raise
    except (safetensors.SafetensorError, KeyError, ValueError) as error:
        raise FileFormatError(f"{path} is truncated, damaged or not a {kind} file ({error})") from None


def check_version(version: int, newest: int, what: str) -> None:
    if version > newest:
        raise FileFormatError(
            f"{what} has format version {version}, and this release reads up to {newest}; upgrade torchbilevel"
        )
