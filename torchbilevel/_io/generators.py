"""The state of the global random generators, which a dataset's transforms draw from."""

import json
import random
from typing import Any

import numpy as np
import torch


def random_state() -> dict[str, Any]:
    numpy_state: Any = np.random.get_state()
    return {
        "torch": torch.get_rng_state(),
        "numpy": json.dumps([numpy_state[0], numpy_state[1].tolist(), *numpy_state[2:]]),
        "python": json.dumps(random.getstate()),
    }


def set_random_state(state: dict[str, Any]) -> None:
    torch.set_rng_state(state["torch"])
    np.random.set_state(tuple(json.loads(state["numpy"])))
    version, words, gauss = json.loads(state["python"])
    random.setstate((version, tuple(words), gauss))
