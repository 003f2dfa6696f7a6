"""Figures of merit, from (samples,) or (samples, analytes), and what a PLS model uses.

In the equations, c is `true`, ĉ is `found`, and n counts the samples.
"""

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
from .matching import match

__all__ = [
    "bias",
    "ejcr",
    "importance",
    "match",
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
