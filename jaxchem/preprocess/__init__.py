"""Preprocessing. Pass steps to `calibrate(..., preprocess=[...])`, or call one on its own."""

from .sampling import kennard_stone
from .scatter import MaskScatter
from .steps import MSC, SNV, Center, Offset, SavitzkyGolay, Step

__all__ = [
    "MSC",
    "SNV",
    "Center",
    "MaskScatter",
    "Offset",
    "SavitzkyGolay",
    "Step",
    "kennard_stone",
]
