"""Preprocessing. Pass steps to `calibrate(..., preprocess=[...])`, or call one on its own."""

from .alignment import Align, align, find_shifts
from .backgrounds import Blank, CurvedBaseline, Despike
from .chromatograms import Baseline, Fold, Unfold
from .emsc import EMSC
from .fluorescence import InnerFilter, RamanUnits
from .sampling import kennard_stone
from .scatter import InterpolateScatter, MaskScatter
from .steps import MSC, SNV, Autoscale, Center, Offset, SavitzkyGolay, Step
from .transfer import Transfer
from .windows import Crop, Windows

__all__ = [
    "EMSC",
    "MSC",
    "SNV",
    "Align",
    "Autoscale",
    "Baseline",
    "Blank",
    "Center",
    "Crop",
    "CurvedBaseline",
    "Despike",
    "Fold",
    "InnerFilter",
    "InterpolateScatter",
    "MaskScatter",
    "Offset",
    "RamanUnits",
    "SavitzkyGolay",
    "Step",
    "Transfer",
    "Unfold",
    "Windows",
    "align",
    "find_shifts",
    "kennard_stone",
]
