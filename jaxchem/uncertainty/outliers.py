"""Which standards the others contradict, and why."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxchem_kernels.algebra import lowrank
from jaxchem_kernels.algebra.small import orthonormal
from jaxchem_kernels.batching import with_missing
from jaxchem_kernels.compiling import compiled
from jaxchem_kernels.implicit import constant
from jaxchem_kernels.products import length, lengths, matmul, ratio

from ..core import thresholds, validation
from ..core.frozen import Frozen, static
from ..core.status import Status, first_of, times_the_limit
from ..separation.residual import beside_the_others
from .left_out import references_left_out, signals_left_out
from .quality import calibration_error


class StandardsReport(Frozen):
    """`model.standards`: each standard as the others have it, also if it was dropped."""

    status: Array  #: (standards,) OUTLIER, or AMBIGUOUS if two disagree and either may be wrong
    concentrations: Array  #: (standards, analytes) left out; NaN where no other can tell
    residual: Array  #: (standards,) the deviation of what the others cannot make of its signal
    leverage: Array  #: (standards,) how far it lies from the others, from 0 to 1
    _references: Array  # (standards, analytes)
    _limits: Array  # (standards, analytes): how far the two may differ
    _excess: Array  # (standards, 2): the residual, and its largest cell, over their limits
    _moves: Array  # (analytes,) the share of the range by which the flagged ones move results
    _worst: Array | None  # (analytes,) the standard that moves each most, or -1 if that is harmless
    _dropped: bool = static()

    def reason(self, standard: int, analytes: Sequence[str] = ()) -> str:
        """What was seen in a flagged standard, and what to try. Empty for a sound one."""
        if (status := int(self.status[standard])) == Status.CONVERGED:
            return ""
        if status == Status.AMBIGUOUS:
            return "it disagrees with the only standard that can check it: add a third"
        listed, predicted, limits, (residual, cell) = (
            np.asarray(values)[standard]
            for values in (self._references, self.concentrations, self._limits, self._excess)
        )
        errors = np.abs(listed - predicted)
        off = np.flatnonzero(errors > limits).tolist()
        seen = [
            f"{analytes[a] if analytes else f'analyte {a}'} is listed as {listed[a]:.4g} but reads "
            f"{predicted[a]:.3g}, which is off by {times_the_limit(errors[a] / limits[a])}"
            for a in off
        ]
        if cell > max(residual, 1):  # which spoils what it reads, too
            return f"it has a spike of {times_the_limit(cell)}: mask it, or measure it anew"
        if np.any((predicted > 2 * np.nanmax(np.asarray(self._references), axis=0))[off]):
            mend = "check its dilution; so far above the range, the reading is only rough"
            return f"{', and '.join(seen)}: {mend}"
        mend = "check its label and its concentration" if seen else "look at it, or measure it anew"
        if residual > 1:
            seen.append(f"its noise or a foreign signal is {times_the_limit(residual)}")
        return f"{', and '.join(seen)}: {mend}"

    def __repr__(self) -> str:
        if validation.is_traced(self.status) or np.ndim(self.status) != 1:
            return super().__repr__()
        verb = "was dropped" if self._dropped else "is an OUTLIER"
        lines = (
            f"\n  standard {i} {verb if self.status[i] == Status.OUTLIER else 'is AMBIGUOUS'}: "
            + self.reason(i)
            for i in np.flatnonzero(self.status).tolist()
        )
        return super().__repr__() + "".join(lines)


def _towering(X: Array, shares: Array) -> Array:
    """(standards,): its size over the most that its concentrations allow.

    A stock solution in place of a dilution would otherwise draw every line through itself. If its
    concentrations are Σ_j β_j times the others', its norm is at most Σ_j |β_j| times their largest.
    """
    design = orthonormal(jnp.vstack([jnp.ones_like(shares[:1]), jnp.nan_to_num(shares)]))[0]
    hat, sizes, others = matmul(design.T, design), lengths(X), ~jnp.eye(len(X), dtype=bool)
    spare = jnp.maximum(1 - jnp.sum(design**2, axis=0), 0)
    most = jnp.sum(jnp.abs(hat) * others, axis=1) * jnp.max(sizes[None] * others, axis=1)
    known = ~jnp.any(jnp.isnan(shares), axis=0) & (spare > thresholds.UNCHECKED**2)
    return known * ratio(spare * sizes, thresholds.TOWERING * most)


@compiled("intercept", "missing", brief=True)
def judge_standards(
    X: Array, Y: Array, reference_error: Array, status: Array, intercept: bool, missing: bool | None
) -> tuple[StandardsReport, Array]:
    """`X` (standards, ...) is linear in `Y`, but for what is wrong with it.

    Beside the report comes the model's `status`, which an outlier that moves results changes.
    """
    X, Y, reference_error = constant((X.reshape(len(X), -1), Y, reference_error))
    seen, analytes = ~jnp.isnan(X), Y.shape[1]
    X = with_missing(lambda x, seen: x if seen is None else lowrank.complete(X), X, missing)
    full_scale = jnp.nanmax(jnp.abs(Y), axis=0)
    X, shares = jnp.where(jnp.isfinite(X), X, 0), (Y / full_scale[None]).T

    signals = signals_left_out(X, analytes)
    deviation, excess = beside_the_others(jnp.where(seen, signals.residuals, jnp.nan), X)
    # Nothing can make a standard that alone holds an analyte.
    design = orthonormal(lowrank.fill_with_means(shares.T).T)[0]
    checked = jnp.sum(design**2, axis=0) < 1 - thresholds.UNCHECKED
    excess = excess.at[:, 0].max(_towering(X, shares))
    excess *= (checked & (len(X) >= analytes + thresholds.LEAST_SPARE))[:, None]
    sound = jnp.all(excess <= 1, axis=1)

    least = thresholds.LEAST_MISLABELLED * (jnp.abs(jnp.nan_to_num(shares)) + 0.1)
    least = jnp.maximum(least, thresholds.CRITICAL_Z * (reference_error / full_scale)[:, None])
    lines, kept, unchecked = references_left_out(signals, shares, sound, least, intercept)
    predicted = jnp.nan_to_num(shares) - lines.errors
    # A spike spoils what its standard reads, but not the line.
    wrong = (~kept & (excess[:, 1] <= jnp.maximum(excess[:, 0], 1)))[None] & (
        jnp.abs(lines.errors) > lines.limits
    )
    undecided = jnp.any(unchecked) & (unchecked | (sound & ~kept))
    # Noise averages out of the calibrated signals, but a spike stays in them, as this share.
    size, spikes = jnp.max(lengths(X)), jnp.max(jnp.abs(signals.residuals), axis=1) * ~sound
    spikes = lines.pull * ratio(spikes, size)[None] * ~jnp.isnan(shares)
    height = ratio(jnp.max(jnp.abs(X) * sound[:, None]), size)
    moves = jnp.maximum(wrong * lines.pull * jnp.abs(lines.errors), spikes * (spikes + height))
    # The moves are those of the most exposed result. If the usual one's lies within the interval
    # that the other standards' scatter gives, it does no harm.
    exposures = length(lines.terms, axis=1)
    usual = ratio(length(exposures, axis=1), jnp.max(exposures, axis=1)) / len(X) ** 0.5
    scatter = calibration_error(jnp.where(kept[None], predicted, jnp.nan).T, shares.T, 0)
    least = jnp.maximum(thresholds.MATERIAL, ratio(thresholds.COVERAGE * scatter, usual))
    harmful = jnp.max(moves, axis=1) > least
    report = StandardsReport(
        status=first_of((undecided, Status.AMBIGUOUS), (~kept, Status.OUTLIER)),
        concentrations=jnp.where((lines.spare > 0) & checked[None], predicted, jnp.nan).T
        * full_scale[None],
        residual=deviation,
        leverage=jnp.where(checked, signals.leverage, 1),
        _references=Y,
        _limits=lines.limits.T * full_scale[None],
        _excess=excess,
        _moves=jnp.max(moves, axis=1),
        _worst=jnp.where(harmful, jnp.argmax(moves, axis=1), -1).astype(jnp.int32),
        _dropped=False,
    )
    return report, first_of(status, (jnp.any(harmful), Status.OUTLIER))
