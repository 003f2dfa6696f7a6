"""Figures of merit, from (samples,) or (samples, analytes), and what a PLS model uses."""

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
from .importance import importance

__all__ = [
    "bias",
    "ejcr",
    "importance",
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
