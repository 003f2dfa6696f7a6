"""A calibration as the solver takes it: orthonormal signals, and the peaks in them that may move.

    signal = origin + Σ_k t_k S_k + Σ_g amount_g(t) · (moved peak_g − peak_g)

The S_k are any method's signals. Each compound's amount is linear in the coefficients t, so with
BLLS this is the sum of the moved peaks, and with PLS the same for whatever its loadings mix.
Signals are in units of the largest standard's norm. Where peaks move, time is the first axis.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxchem_kernels.algebra import lowrank, tucker
from jaxchem_kernels.algebra.small import orthonormal, solve_definite
from jaxchem_kernels.algebra.tensor import unfold
from jaxchem_kernels.multilinear.compression import strongest
from jaxchem_kernels.products import lengths, matmul
from jaxchem_kernels.signals import moving, warp
from jaxtyping import Float

from ..core import thresholds
from .calibrated import CalibratedSignals
from .moving.motion import Motion
from .residual import Noise


class Movement(NamedTuple):
    """The compounds' peaks along one mode."""

    peaks: moving.Peaks
    curves: warp.Curves
    content: Array  # (1 + k, groups): each compound's amount in the origin, and in each signal
    reshaped: Array  # as in `Templates`

    def amounts(self, coefficients: Array) -> Array:
        return amounts_of(self.content, coefficients)


@jax.jit
def amounts_of(
    content: Float[Array, "_ groups"], coefficients: Float[Array, "k"]
) -> Float[Array, "groups"]:
    return content[0] + matmul(coefficients, content[1:])


class Basis(NamedTuple):
    signals: Float[Array, "k *cells"]
    to_scores: Float[Array, "k k"]  # the method's scores are t · to_scores
    to_leverage: Array  # the leverage among the standards is ‖t · to_leverage‖²; zero if unknown
    origin: Float[Array, "*cells"]
    noise: Noise
    spent: Array  # the degrees of freedom that the signals and a baseline take
    frames: tuple[Array | None, ...]  # for each mode that is compressed, the signals' profiles
    on_frames: Array | None = None  # the signals' coordinates, if the frames hold all of them
    movement: Movement | None = None

    @property
    def flat(self) -> Array:
        return self.signals.reshape(len(self.signals), -1)


def at_rest(calibrated: CalibratedSignals, holes: bool) -> Basis:
    """`holes` says that the signals may be zero where the standards were not measured."""
    basis = _basis(*scaled(calibrated, holes), calibrated.noise, calibrated.direct is not None)
    if holes or not calibrated.frames:
        return basis._replace(frames=calibrated.spans or (None,))
    on_frames = tucker.contract(basis.signals, [None, *calibrated.frames])
    return basis._replace(frames=calibrated.frames, on_frames=on_frames)


def in_motion(calibrated: CalibratedSignals, motion: Motion, mode: int, holes: bool) -> Basis:
    """With an internal standard there is one more signal: that and the origin, as injected."""
    peaks, (signals, origin) = peaks_along(calibrated, motion, mode), scaled(calibrated, holes)
    runs = jnp.moveaxis(jnp.concatenate([origin[None], signals]), mode + 1, 1)
    shape, runs = runs.shape[1:], moving.levelled(runs.reshape(*runs.shape[:2], -1), peaks.baseline)
    if motion.internal:
        injected = runs[0] + peaks.signals(peaks.profiles)[-1]
        runs = jnp.concatenate([0 * runs[:1], runs[1:], injected[None]])
    runs = runs.reshape(len(runs), *shape)
    basis = _basis(runs[1:], runs[0], calibrated.noise, calibrated.direct is not None)
    spectra = peaks.spectra.reshape(-1, *shape[1:])
    frames = [_frame(unfold(spectra, axis), len(spectra)) for axis in range(1, len(shape))]
    templates = motion.templates[mode]
    assert templates is not None
    # The method saw the standards without what their moved peaks did not fit.
    misfit = jnp.maximum(basis.noise.misfit, templates.misfit * motion.size / calibrated.noise.size)
    # If they misfit at all, another day's runs and other compounds may do so more.
    tolerated = thresholds.MEASURED_MISFIT / thresholds.RESIDUAL_MARGIN / math.sqrt(origin.size)
    worst = jnp.maximum(
        basis.noise.worst, (misfit > basis.noise.typical).astype(misfit.dtype) * tolerated
    )
    return basis._replace(
        noise=basis.noise._replace(misfit=misfit, worst=worst),
        spent=basis.spent + jnp.sum(peaks.baseline**2) * math.prod(shape[1:]),
        frames=(None, *frames),
        movement=Movement(peaks, peaks.curves(), content(basis, peaks, 0), templates.reshaped),
    )


def peaks_along(calibrated: CalibratedSignals, motion: Motion, mode: int) -> moving.Peaks:
    templates = motion.templates[mode]
    assert templates is not None
    profiles = templates.profiles * (motion.size / calibrated.noise.size)
    return moving.peaks(profiles, templates.spectra, templates.members, templates.baseline)


def content(basis: Basis, peaks: moving.Peaks, axis: int) -> Array:
    """As in `Movement`, by least squares, for peaks along that `axis` of the basis."""
    runs = jnp.moveaxis(jnp.concatenate([basis.origin[None], basis.signals]), axis + 1, 1)
    compounds = peaks.signals(peaks.profiles).reshape(len(peaks.members), -1)
    sides = matmul(compounds, runs.reshape(len(runs), -1).T)
    return solve_definite(matmul(compounds, compounds.T), sides).T


def _frame(profiles: Array, count: int) -> Array:
    if count >= min(profiles.shape):
        return profiles
    return strongest(profiles, profiles[:, :0], count)[0]


@partial(jax.jit, static_argnames="holes")
def scaled(calibrated: CalibratedSignals, holes: bool) -> tuple[Array, Array]:
    """The signals and the origin in the units of a basis."""
    signals, unknown = calibrated.signals, jnp.isnan(calibrated.origin)
    if holes:  # they would pass for selectivity
        signals = jax.vmap(lowrank.bridged)(signals, ~unknown[None] | (signals != 0))
    origin = jnp.where(unknown, 0, calibrated.origin)
    return signals / calibrated.noise.size, origin / calibrated.noise.size


@jax.jit
def _basis(
    signals: Float[Array, "k *cells"], origin: Float[Array, "*cells"], noise: Noise, loadings: bool
) -> Basis:
    rows, to_scores = orthonormal(signals.reshape(len(signals), -1))
    spent = jnp.sum(jnp.any(to_scores != 0, axis=1), dtype=rows.dtype)
    noise = noise.normalised()
    # The standards' scores on the `loadings` of PLS are orthonormal. One of mere noise takes a vast
    # score from an interferent that is not yet modelled, which must not excuse it.
    real = loadings & (lengths(signals) ** 2 > noise.edge * noise.typical**2)
    rows = rows.reshape(signals.shape)
    return Basis(rows, to_scores, to_scores * real[None], origin, noise, spent, ())
