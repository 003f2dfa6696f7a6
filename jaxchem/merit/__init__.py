"""Figures of merit. Each takes (samples,) or (samples, analytes) and gives one value an analyte."""

from .accuracy import (
    bias,
    r_squared,
    recovery,
    relative_error,
    rep,
    rmsec,
    rmsep,
    rmspd,
    sep,
    similarity,
)
from .ellipse import ejcr

__all__ = [
    "bias",
    "ejcr",
    "r_squared",
    "recovery",
    "relative_error",
    "rep",
    "rmsec",
    "rmsep",
    "rmspd",
    "sep",
    "similarity",
]
