"""A calibration as the solver takes it: orthonormal signals, and the peaks in them that may move.

    signal = origin + Σ_k t_k S_k + Σ_g amount_g(t) · (moved peak_g − peak_g)

The S_k are any method's signals. Each compound's amount is linear in the coefficients t, so with
BLLS this is the sum of the moved peaks, and with PLS the same for whatever its loadings mix. The
parameters are t and then the motion. Signals are in units of the largest standard's norm.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxchem_kernels.algebra import lowrank, tucker
from jaxchem_kernels.algebra.small import orthonormal
from jaxchem_kernels.algebra.tensor import unfold
from jaxchem_kernels.batching import either
from jaxchem_kernels.implicit import constant
from jaxchem_kernels.multilinear.compression import strongest
from jaxchem_kernels.products import identity, lengths, matmul, outside
from jaxtyping import Float

from ..core import thresholds
from ..core.method import Context
from .calibrated import CalibratedSignals
from .moving import elution
from .moving.movement import Changes, Movement, Movements, movements_of, unpadded
from .residual import Noise


class Frames(NamedTuple):
    """The profiles on which a search compresses samples."""

    profiles: tuple[Array | None, ...]  # orthonormal columns for each mode; None to keep it whole
    signals: Array  # their coordinates on the profiles of the first `held` modes
    held: int
    mode: int | None = None  # along which peaks move; it then comes first
    spectra: Array | None = None  # (terms, *other modes) of those peaks


class Basis(NamedTuple):
    signals: Float[Array, "k *cells"]
    to_scores: Float[Array, "k k"]  # the method's scores are t · to_scores
    to_leverage: Array  # the leverage among the standards is ‖t · to_leverage‖²; zero if unknown
    to_moves: Array | None  # (analytes, k): to each result's change, over the least unusual one
    origin: Float[Array, "*cells"]
    offset: Float[Array, "k"]  # its coefficients on the signals
    noise: Noise
    noise_in_motion: Noise  # that of a sample whose peaks moved
    spent: Array  # the degrees of freedom that the signals and a baseline take
    baselines: dict[int, Array]  # orthonormal polynomials along a mode, which are fitted freely
    movements: Movements | None  # along the modes whose fit the program holds

    @property
    def flat(self) -> Array:
        return self.signals.reshape(len(self.signals), -1)

    @property
    def parameters(self) -> int:
        motions = 0 if self.movements is None else 1 + self.movements.each.content.shape[-1]
        return len(self.signals) + 4 * motions

    def changes(self, mode: Array, parameters: Float[Array, "parameters"]) -> Changes | None:
        """What the motion does to the peaks along `mode`; zeros if the program cannot fit that
        mode."""
        if self.movements is None:
            return None
        stack = jax.vmap(Movement.changes, (0, None))(each := self.movements.each, parameters)
        return jax.tree.map(lambda rows: jnp.sum(either(each.mode == mode, rows, 0), axis=0), stack)

    def signal(self, mode: Array, parameters: Array, changes: Changes | None) -> Array:
        """The calibrated signal without the origin, with the peaks' `changes` along `mode`."""
        return self._summed(mode, parameters, changes and changes.whole)

    def derivative(self, mode: Array, changes: Changes | None, step: Array) -> Array:
        """The change of that signal in a small `step` of the parameters."""
        return self._summed(mode, step, changes and changes.by(step))

    def jacobian(
        self, mode: Array, changes: Changes | None, count: int | None = None
    ) -> Float[Array, "parameters *cells"]:
        """For all the parameters, or the first `count`. The first are the signals as moved."""
        if self.movements is None or changes is None:
            return self.signals
        steps = identity(self.parameters, self.signals.dtype)[:count]
        return jax.vmap(partial(self.derivative, mode, changes))(steps)

    @jax.jit
    def _summed(self, mode: Array, parameters: Array, profiles: Array | None) -> Array:
        shape = self.origin.shape
        signal = matmul(parameters[: len(self.signals)], self.flat).reshape(shape)
        if self.movements is not None and profiles is not None:
            for own, spectra in self.movements.spectra(shape).items():
                signal += folded((mode == own) * profiles[:, : shape[own]], spectra, own, shape)
        return signal


def folded(profiles: Array, spectra: Array, mode: int, shape: tuple[int, ...]) -> Array:
    """Σ_j profile_j ⊗ spectrum_j, with the profiles along that mode of an array of this shape."""
    if mode == len(shape) - 1:
        return matmul(spectra.T, profiles).reshape(shape)
    runs = matmul(profiles.T, spectra).reshape(shape[mode], *shape[:mode], *shape[mode + 1 :])
    return jnp.moveaxis(runs, 0, mode)


def levelled(baselines: dict[int, Array], x: Float[Array, "*cells"]) -> Float[Array, "*cells"]:
    for mode, polynomials in baselines.items():
        x -= folded(polynomials, matmul(polynomials, unfold(x, mode)), mode, x.shape)
    return x


def basis_of(calibrated: CalibratedSignals, context: Context, whiten: Array | None) -> Basis:
    """The `Basis` of a calibration. `whiten` is as for `separate`.

    An internal standard adds one more signal: its peak and the origin, which both scale with the
    amount injected.
    """
    signals, origin = scaled(calibrated, has_holes(calibrated, context))
    motion, noise = context._motion, calibrated.noise.normalised()
    # Only standards that moved or drifted have a baseline, a misfit or an internal standard.
    shown = {mode: motion.templates[mode] for mode in context._modes if context._moved is not False}
    baselines = {mode: own.baseline for mode, own in shown.items()}
    signals = jax.vmap(partial(levelled, baselines))(signals)
    origin = levelled(baselines, origin)
    if shown and motion.internal:
        for mode, own in shown.items():
            profiles = outside(own.profiles * own.members[-1][:, None], own.baseline)
            size = (motion.mode == mode) * motion.size / calibrated.noise.size
            origin += folded(size * profiles, own.spectra, mode, origin.shape)
        signals, origin = jnp.concatenate([signals, origin[None]]), 0 * origin

    rows, to_scores, to_leverage, spent = _orthonormal(
        signals, noise, calibrated.direct is not None
    )
    if whiten is not None:
        to_leverage = matmul(to_scores[:, : whiten.shape[1]], whiten.T)
    misfit = noise.misfit
    for mode, polynomials in baselines.items():
        spent += jnp.sum(polynomials**2) * (origin.size // origin.shape[mode])
        # The method saw the standards without what their moved peaks did not fit.
        unfitted = motion.templates[mode].misfit * motion.size / calibrated.noise.size
        misfit = jnp.maximum(misfit, unfitted)
    # If they misfit at all, another day's runs and other compounds may do so more.
    tolerated = thresholds.MEASURED_MISFIT / thresholds.RESIDUAL_MARGIN / math.sqrt(origin.size)
    worst = jnp.maximum(noise.worst, (misfit > noise.typical).astype(misfit.dtype) * tolerated)
    in_motion = noise._replace(misfit=misfit, worst=worst)
    to_moves = None
    if calibrated.usual_moves is not None:
        readout = matmul(calibrated.readout, to_scores[:, : len(calibrated.signals)].T)
        usual = calibrated.usual_moves[:, None]
        to_moves = (
            (usual > 0) * readout / jnp.maximum(thresholds.UNUSUAL * usual, thresholds.MATERIAL)
        )
    basis = Basis(
        signals=rows,
        to_scores=to_scores,
        to_leverage=to_leverage,
        to_moves=to_moves,
        origin=origin,
        offset=matmul(rows.reshape(len(rows), -1), origin.ravel()),
        noise=noise,
        noise_in_motion=in_motion,
        spent=spent,
        baselines=baselines,
        movements=None,
    )
    if not context._modes:
        return basis
    movements = movements_of(
        basis.origin, basis.signals, motion, calibrated.noise.size, context._modes
    )
    each = movements.each._replace(curves=jax.vmap(elution.Peaks.curves)(movements.each.peaks))
    return basis._replace(movements=movements._replace(each=each))


def has_holes(calibrated: CalibratedSignals, context: Context) -> bool:
    """Whether the signals may be zero where the standards were not measured, as the loadings of a
    saved model may be."""
    return context._holes and calibrated.direct is not None


def frames_at_rest(calibrated: CalibratedSignals, basis: Basis, holes: bool) -> Frames:
    if holes or not calibrated.frames:
        return Frames(calibrated.spans or (None,), basis.signals, 0)
    signals = tucker.contract(basis.signals, [None, *calibrated.frames])
    return Frames(calibrated.frames, signals, len(calibrated.frames))


def frames_in_motion(calibrated: CalibratedSignals, basis: Basis, mode: int) -> Frames:
    """Time comes first. The other modes' frames hold the peaks' spectra, which no shift changes."""
    assert basis.movements is not None
    signals = jnp.moveaxis(basis.signals, mode + 1, 1)
    spectra = basis.movements.spectra(basis.origin.shape)[mode].reshape(-1, *signals.shape[2:])
    known = calibrated.frames or calibrated.spans
    count = known[mode].shape[1] if known else len(calibrated.signals)
    count += 2 * (len(signals) - len(calibrated.signals))  # the internal standard, and the origin
    times = _frame(unfold(signals, 1), count)
    if spectra.ndim == 2:
        frame = basis.movements.each.frame[basis.movements.modes.index(mode)]
        others = [unpadded(frame, mode, basis.origin.shape).T]
    else:
        others = [_frame(unfold(spectra, axis), len(spectra)) for axis in range(1, spectra.ndim)]
    return Frames((times, *others), tucker.along(signals, times.T, 1), 1, mode, spectra)


def _frame(profiles: Array, count: int) -> Array:
    if count >= len(profiles):
        return identity(len(profiles), profiles.dtype)
    return strongest(profiles, profiles[:, :0], min(count, profiles.shape[1]))[0]


@partial(jax.jit, static_argnames="holes")
def scaled(calibrated: CalibratedSignals, holes: bool) -> tuple[Array, Array]:
    """The signals and the origin in the units of a basis."""
    signals, unknown = calibrated.signals, jnp.isnan(calibrated.origin)
    if holes:  # they would pass for selectivity
        signals = jax.vmap(lowrank.bridged)(signals, ~unknown[None] | (signals != 0))
    origin, unit = jnp.where(unknown, 0, calibrated.origin), constant(calibrated.noise.size)
    return signals / unit, origin / unit


@jax.jit
def _orthonormal(
    signals: Float[Array, "k *cells"], noise: Noise, loadings: bool
) -> tuple[Array, Array, Array, Array]:
    """The first three fields of a `Basis`, and how many signals are independent."""
    rows, to_scores = orthonormal(signals.reshape(len(signals), -1))
    spent = jnp.sum(jnp.any(to_scores != 0, axis=1), dtype=rows.dtype)
    # The standards' scores on the `loadings` of PLS are orthonormal. One of mere noise takes a vast
    # score from an interferent that is not yet modelled, which must not excuse it.
    real = loadings & (lengths(signals) ** 2 > noise.largest_term * noise.typical**2)
    return rows.reshape(signals.shape), to_scores, to_scores * real[None], spent
