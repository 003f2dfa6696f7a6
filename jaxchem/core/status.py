"""How a fit or a prediction ended."""

from enum import IntEnum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from . import thresholds


class Status(IntEnum):
    """A result's `status` holds these as integers. Anything but `CONVERGED` needs a look."""

    CONVERGED = 0
    MAX_ITER = 1
    """The iterations ran out. The result is the last iterate."""
    COLLAPSED = 2
    """A component vanished or copies the others. Ask for fewer, or start elsewhere."""
    CONSTRAINTS_UNMET = 3
    """No profile was found that obeys all the constraints at once."""
    UNDETERMINED = 4
    """Too few cells were measured to fix some values. Those are NaN; the rest are sound."""
    NOT_FINITE = 5
    """The input or the arithmetic held an infinity, or nothing usable."""
    UNEXPLAINED = 6
    """The data hold a signal that the model does not fit, so its results are suspect."""
    UNCALIBRATED = 7
    """The standards give no calibration line for an analyte, or none for the sample's batch."""
    DEGENERATE = 8
    """Two components grow and cancel each other. Use fewer, or non-negativity."""
    AMBIGUOUS = 9
    """Very different values fit as well, as when an interferent mimics an analyte."""
    AT_BOUND = 10
    """A parameter ended on its bound, so the best fit lies beyond it."""
    OUTLIER = 11
    """The other standards contradict this one, or such a standard moves this sample's result."""


class Evidence(NamedTuple):
    """What lies behind the flags. In a `Prediction` each has a first axis for the sample."""

    residual: Array  # as a multiple of its limit
    error_bound: Array  # (analytes,) the share of its range by which each result could be off
    dip: Array  # of the interferents below zero, as a multiple of its limit
    calibration: Array | None = None  # (analytes,) the share by which the standards are off
    outlier: Array | None = None  # (analytes,) the standard that moves each result most
    attenuation: Array | None = None  # (analytes,) the share that the sample may have absorbed
    second_peak: Array | None = None  # (analytes,) the share that may belong to one

    def unbounded_where(self, condition: Array) -> "Evidence":
        """Where the condition holds, nothing bounds the error of any analyte's result."""
        return self._replace(error_bound=jnp.where(condition[..., None], jnp.inf, self.error_bound))


_ADVICE = {
    Status.MAX_ITER: "the fit did not finish: try fewer interferents or components",
    Status.COLLAPSED: "a component vanished: use fewer",
    Status.CONSTRAINTS_UNMET: "no profile obeyed all the constraints: relax one",
    Status.UNDETERMINED: "too few cells were measured: mask less, or measure it again",
    Status.NOT_FINITE: "it has no usable signal: check the file for empty or infinite cells",
    Status.UNEXPLAINED: "the model does not fit its signal{}: look for a spike, saturation or a "
    "compound that the standards lack",
    Status.UNCALIBRATED: "the standards do not follow their concentrations{}: check them, their "
    "batches and the method",
    Status.DEGENERATE: "two components cancel each other: use fewer",
    Status.AMBIGUOUS: "other concentrations fit as well{}: separate the compounds better, or "
    "calibrate the interferent too",
    Status.AT_BOUND: "a pKa ended on its bound: check the pH, or allow more drift",
    Status.OUTLIER: "an outlier among the standards moves the results: mend it, or drop it",
}


def times_the_limit(factor: Array | float) -> str:
    """Beyond some size the figure says only how clean the standards were."""
    return f"{factor:.1f} times the limit" if factor < 1000 else "over 1,000 times the limit"


def _share(share: Array) -> str:
    return f"{100 * share:.0f} %" if share < 1 else "all"


def sentence(status: int, evidence: Evidence | None, analyte: int) -> str:
    """What was seen in one sample, how large against its limit, and what to try."""
    if status == Status.CONVERGED:
        return ""
    size = ""
    if evidence is not None:
        residual, error_bound, dip, calibration, outlier, attenuation, second_peak = evidence
        if status == Status.AMBIGUOUS:
            if attenuation is not None and attenuation[analyte] > thresholds.MATERIAL:
                return (
                    "the analytes' signals are weakened more at some points than at others, as by "
                    "an inner filter or a quencher: dilute the sample, or use standard addition"
                )
            if second_peak is not None and 4 * second_peak[analyte] > error_bound[analyte]:
                return (
                    "a second peak with the analyte's spectrum fits as well, such as an isomer: "
                    "separate them better, or calibrate that compound too"
                )
            if dip > 1:
                return (
                    f"an interferent is negative under the analytes, by {times_the_limit(dip)}: an "
                    "analyte's signal has changed, so dilute the sample or match the standards "
                    "to it"
                )
        if status == Status.OUTLIER and outlier is not None and calibration is not None:
            return (
                f"standard {outlier[analyte]} is an outlier, and moves the results by up to "
                f"{_share(calibration[analyte])} of the range: mend it, or drop it"
            )
        shares = {
            Status.AMBIGUOUS: (error_bound, thresholds.AMBIGUOUS),
            Status.UNCALIBRATED: (calibration, thresholds.CALIBRATION_ERROR),
        }
        share, limit = shares.get(Status(status), (None, 0))
        if share is not None and limit < share[analyte] < np.inf:
            amount = _share(share[analyte])
            size = f", by up to {amount} of the range where {100 * limit:.0f} % is the limit"
        if status == Status.UNEXPLAINED and 1 < residual < np.inf:
            size = f", and leaves {times_the_limit(residual)}"
    return _ADVICE[Status(status)].format(size)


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


def describe(status: ArrayLike) -> str:
    codes, counts = np.unique(np.asarray(status), return_counts=True)
    if np.ndim(status) == 0:
        return Status(codes[0]).name
    return (
        "{" + ", ".join(f"{Status(c).name}: {n}" for c, n in zip(codes, counts, strict=True)) + "}"
    )
