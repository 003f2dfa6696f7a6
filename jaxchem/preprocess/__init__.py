"""Preprocessing. Pass steps to `calibrate(..., preprocess=[...])`, or call one on its own."""

from .alignment import Align, align, find_shifts
from .backgrounds import Blank, CurvedBaseline, Despike
from .chromatograms import Baseline, Fold, Unfold
from .sampling import kennard_stone
from .scatter import MaskScatter
from .steps import MSC, SNV, Center, Offset, SavitzkyGolay, Step
from .windows import Crop, Windows

__all__ = [
    "MSC",
    "SNV",
    "Align",
    "Baseline",
    "Blank",
    "Center",
    "Crop",
    "CurvedBaseline",
    "Despike",
    "Fold",
    "MaskScatter",
    "Offset",
    "SavitzkyGolay",
    "Step",
    "Unfold",
    "Windows",
    "align",
    "find_shifts",
    "kennard_stone",
]
