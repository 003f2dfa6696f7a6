"""Figures, drawn with Matplotlib. Each takes an `ax` to draw on, and returns it."""

from .images import maps
from .results import ejcr, found_against_nominal, influence, residuals
from .signals import landscape, profiles
from .studies import study

__all__ = [
    "ejcr",
    "found_against_nominal",
    "influence",
    "landscape",
    "maps",
    "profiles",
    "residuals",
    "study",
]
