"""What a calibration knows of its signals, in the form that every method hands to `separate`."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxchem_kernels.algebra.lowrank import column_space
from jaxchem_kernels.algebra.tensor import unfold
from jaxchem_kernels.implicit import constant
from jaxchem_kernels.products import epsilon, length, lengths, ratio
from jaxchem_kernels.solvers.follow import influence
from jaxtyping import Float

from .residual import Noise


class CalibratedSignals(NamedTuple):
    """What a calibration knows of signals. A sample is `origin + scores · signals + ...`."""

    signals: Float[Array, "k *cells"]  # unused rows are zero, as are cells that nothing is known of
    origin: Float[Array, "*cells"]  # NaN in cells that no standard measured
    spans: tuple[Array, ...]  # for each mode, the leading profiles of the signals
    frames: tuple[Array, ...] | None  # all of them, where the signals are multilinear
    noise: Noise
    readout: Float[Array, "analytes k"]  # from the scores to each result, as a share of its range
    alone: Float[Array, "analytes"]  # how far a unit of noise moves that share, with no others
    direct: Array | None  # (analytes, cells): what the residual adds to that share, if anything

    def estimators(self) -> Float[Array, "analytes *cells"]:
        """The gradient of each share in a complete standard."""
        measured = jnp.where(jnp.isnan(self.origin)[None], 0, self.signals)
        return influence(measured, None, None, self.readout, self.direct)


def calibrated_signals(
    signals: Float[Array, "k *cells"],
    origin: Float[Array, "*cells"],
    noise: Noise,
    readout: Float[Array, "analytes k"],
    terms: int | None = None,
) -> CalibratedSignals:
    """`terms` is how many multilinear terms make up all the signals, if that is known."""
    signals = jnp.nan_to_num(signals)

    def profiles(mode: int) -> Array:
        vectors, values = column_space(unfold(constant(signals), mode), terms)
        real = values > 16 * epsilon(values) * values[0]  # rounding would choose the others
        return (vectors * real[None])[:, : terms or 2 * len(signals)]

    frames = tuple(profiles(mode) for mode in range(1, signals.ndim) if signals.ndim > 2)
    spans = tuple(frame[:, : len(frame) // 2] for frame in frames)  # leaves room for interferents
    sizes = lengths(jnp.where(jnp.isnan(origin)[None], 0, signals))
    alone = length(ratio(readout, sizes[None]), axis=1)
    return CalibratedSignals(
        signals=signals,
        origin=origin,
        spans=spans,
        frames=frames if terms else None,
        noise=noise,
        readout=readout,
        alone=alone,
        direct=None,
    )


def zero_where_measured(signals: Array, X: Array) -> Array:
    """The origin of an additive model: NaN in cells that its `signals`, or all standards, lack."""
    unknown = jnp.any(jnp.isnan(signals), axis=0) | jnp.all(jnp.isnan(X), axis=0)
    return jnp.where(unknown, jnp.nan, jnp.zeros_like(X[0]))
