"""How a fit or a prediction ended."""

from enum import IntEnum
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array


class Status(IntEnum):
    """A result's `status` holds these as integers. Anything but `CONVERGED` needs a look."""

    CONVERGED = 0
    MAX_ITER = 1
    """The iterations ran out. The result is the last iterate."""
    COLLAPSED = 2
    """A component vanished or copies the others: ask for fewer, or start elsewhere."""
    CONSTRAINTS_UNMET = 3
    """No profile was found that obeys all the constraints at once."""
    UNDETERMINED = 4
    """Too few cells were measured to fix some values. Those are NaN; the rest are sound."""
    NOT_FINITE = 5
    """The input or the arithmetic held an infinity, or nothing usable."""
    UNEXPLAINED = 6
    """The sample holds a signal that the model does not fit, so its concentrations are suspect."""
    UNCALIBRATED = 7
    """The standards give no calibration line for an analyte, or none for the sample's batch."""
    DEGENERATE = 8
    """Two components grow and cancel each other: use fewer, or non-negativity."""
    AMBIGUOUS = 9
    """Very different values fit as well, as when an interferent mimics an analyte."""
    AT_BOUND = 10
    """A parameter ended on its bound, so the best fit lies beyond it."""


def first_of(*cases: Any) -> Array:
    """The first case that holds, else `CONVERGED`: a (condition, status) pair, or an earlier
    status that is a fault."""
    status = jnp.zeros((), jnp.int32)
    for case in reversed(cases):
        condition, code = case if isinstance(case, tuple) else (case != 0, case)
        status = jnp.where(condition, int(code) if isinstance(code, Status) else code, status)
    return status


def apart_from(status: Array, *harmless: Status) -> Array:
    """`status`, with those codes counted as `CONVERGED`."""
    for code in harmless:
        status = jnp.where(status == int(code), 0, status)
    return status


def describe(status: Any) -> str:
    codes, counts = np.unique(np.asarray(status), return_counts=True)
    if np.ndim(status) == 0:
        return Status(codes[0]).name
    return (
        "{" + ", ".join(f"{Status(c).name}: {n}" for c, n in zip(codes, counts, strict=True)) + "}"
    )
