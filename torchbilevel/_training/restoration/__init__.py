"""Restoring in one call: estimate the noise, learn on a sample of the data, and restore all of it in tiles."""

from torchbilevel._training.restoration.learned import Restoration
from torchbilevel._training.restoration.restore import learn_restoration, restore

__all__ = ["Restoration", "learn_restoration", "restore"]
