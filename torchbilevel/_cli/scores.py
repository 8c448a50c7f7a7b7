"""PSNR and SSIM before and after, as a table and as JSON."""

import json
import math
from collections.abc import Sequence
from statistics import fmean
from typing import Any

from torch import Tensor

from torchbilevel._cli.sources import Example
from torchbilevel._core.metrics import psnr, ssim

_COLUMNS = {"psnr_before": ".2f", "psnr_after": ".2f", "ssim_before": ".4f", "ssim_after": ".4f"}


def score(example: Example, restored: Tensor) -> dict[str, Any]:
    """The SSIM of a volume is the mean of its planes'."""
    clean, *images = (x.flatten(0, -3) for x in (example.clean, example.measured, restored))
    values = (metric(x, clean) for metric in (psnr, ssim) for x in images)
    return {"name": example.name, **dict(zip(_COLUMNS, values, strict=True))}


def summary(rows: Sequence[dict[str, Any]]) -> dict[str, Any]:
    return {"images": list(rows), "mean": {key: fmean(row[key] for row in rows) for key in _COLUMNS}}


def table(scores: dict[str, Any]) -> str:
    rows = [*scores["images"], {"name": "mean", **scores["mean"]}]
    width = max(len(row["name"]) for row in rows)
    lines = [f"{'':{width}}  PSNR before   PSNR after  SSIM before   SSIM after"]
    for row in rows:
        cells = ("-" if math.isnan(row[key]) else format(row[key], spec) for key, spec in _COLUMNS.items())
        lines.append(f"{row['name']:{width}}" + "".join(f"{cell:>13}" for cell in cells))
    return "\n".join(lines)


def to_json(document: dict[str, Any]) -> str:
    """JSON has no infinity and no NaN, so they become null."""
    return json.dumps(json.loads(json.dumps(document), parse_constant=lambda _: None), indent=2)
