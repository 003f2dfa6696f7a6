"""Preprocessing. Pass steps to `calibrate(..., preprocess=[...])`, or call one on its own."""

from .alignment import Align, align, find_shifts
from .chromatograms import Baseline, Fold, Unfold
from .sampling import kennard_stone
from .scatter import MaskScatter
from .steps import MSC, SNV, Center, Offset, SavitzkyGolay, Step

__all__ = [
    "MSC",
    "SNV",
    "Align",
    "Baseline",
    "Center",
    "Fold",
    "MaskScatter",
    "Offset",
    "SavitzkyGolay",
    "Step",
    "Unfold",
    "align",
    "find_shifts",
    "kennard_stone",
]
