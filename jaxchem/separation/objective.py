"""The objective of one sample, on a core that holds all its structure:

    cost(sample − signal(t, motion)) + Σ penalty · motion²

The signal is the `Basis`'s. The parameters are its coefficients t, and then any motion.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxchem_kernels.algebra import tucker
from jaxchem_kernels.multilinear.compression import compressed
from jaxchem_kernels.multilinear.objective import Interferents
from jaxchem_kernels.products import matmul, squares
from jaxchem_kernels.signals import moving
from jaxchem_kernels.solvers.gauss_newton import Quadratic
from jaxtyping import Float

from .basis import Basis, Movement
from .residual import SPARE_TERMS, level_of

Price = Callable[[Array, Array], Quadratic]  # of a residual, with the Jacobian of the signal


class Core(NamedTuple):
    """A sample less its plain least-squares fit, and the signals, on a few profiles a mode."""

    plain: Float[Array, "k"]  # the coefficients of that fit
    rest: Float[Array, "*cells"]  # what it leaves, on all cells
    squares: Array  # of that
    values: Float[Array, "*core"]
    beyond: Array  # the squares that the core leaves out
    signals: Float[Array, "k *core"]
    bases: list[Array | None]
    movement: Movement | None

    def level(self, ranks: tuple[int, ...]) -> Array:
        """The deviation of the noise. Each profile that the core chose took some of it."""
        sides = zip(ranks, self.rest.shape, self.values.shape, strict=True)
        taken = sum((rank + SPARE_TERMS) * (whole - part) for rank, whole, part in sides)
        return level_of(self.beyond, self.rest.size - self.values.size - taken)


class Details(NamedTuple):
    interferents: Interferents
    left: Array  # the sum of squares of the residual, on all cells
    profiles: Array | None  # (terms, times) as moved


class Fitted(NamedTuple):
    """The parts of a solution that have derivatives."""

    parameters: Float[Array, "parameters"]
    curvature: Float[Array, "parameters parameters"]
    interferents: tucker.Tucker
    residual: Float[Array, "*cells"]  # of each cell
    signals: Float[Array, "k *cells"]  # as they stand in this sample


def core_of(basis: Basis, ranks: tuple[int, ...], x: Float[Array, "*cells"]) -> Core:
    """`x` is complete, and less the origin."""
    movement = basis.movement
    if movement is not None:
        x = moving.levelled(x.reshape(len(x), -1), movement.peaks.baseline).reshape(x.shape)
    plain = matmul(basis.flat, x.ravel())
    rest = x - matmul(plain, basis.flat).reshape(x.shape)
    values, bases = compressed(rest, basis.frames, [rank + SPARE_TERMS for rank in ranks])
    signals, turns = basis.signals, bases
    if basis.on_frames is not None:
        pairs = zip(basis.frames, bases, strict=True)
        turns = [frame.T if own is None else matmul(frame.T, own) for frame, own in pairs]  # type: ignore[union-attr]
        signals = basis.on_frames
    if movement is not None:
        spectra = movement.peaks.spectra.reshape(-1, *x.shape[1:])
        spectra = tucker.contract(spectra, [None, *bases[1:]]).reshape(len(spectra), -1)
        movement = movement._replace(peaks=movement.peaks._replace(spectra=spectra))
    total = squares(rest)
    beyond = jnp.maximum(total - squares(values), 0)
    signals = tucker.contract(signals, [None, *turns])
    return Core(plain, rest, total, values, beyond, signals, bases, movement)


def objective(
    basis: Basis,
    core: Core,
    price: Price,
    penalty: Float[Array, "parameters"],
    parameters: Float[Array, "parameters"],
) -> Quadratic:
    """Its details are `Details`."""
    residual, jacobian, profiles = _linearised(core, parameters)
    loss, gradient, curvature, interferents = price(residual, jacobian)
    count, beyond = len(core.plain), core.beyond
    if basis.on_frames is None:
        # What the signals have beyond the core is fitted by plain least squares.
        change, signals = parameters[:count] - core.plain, core.signals.reshape(count, -1)
        gram = jnp.diag(jnp.any(basis.to_scores != 0, axis=1)) - matmul(signals, signals.T)
        at_plain = -matmul(signals, core.values.ravel())
        pull, motions = at_plain - matmul(gram, change), (0, len(parameters) - count)
        beyond -= matmul(at_plain + pull, change)
        gradient, curvature = gradient + jnp.pad(pull, motions), curvature + jnp.pad(gram, motions)
    if core.movement is not None:
        loss, gradient = loss + matmul(penalty, parameters**2), gradient - penalty * parameters
        curvature += jnp.diag(penalty)
    details = Details(interferents, interferents.left + beyond, profiles)
    return Quadratic(loss + beyond, gradient, curvature, details)


@jax.jit
def _linearised(
    core: Core, parameters: Float[Array, "parameters"]
) -> tuple[
    Float[Array, "*core"], Float[Array, "parameters *core"], Float[Array, "terms times"] | None
]:
    """The residual, the Jacobian of the signal, and the moved profiles."""
    count, shape = len(core.plain), core.values.shape
    fitted = matmul(parameters[:count] - core.plain, core.signals.reshape(count, -1))
    residual = core.values - fitted.reshape(shape)
    if core.movement is None:
        return residual, core.signals, None
    peaks, curves = core.movement.peaks, core.movement.curves
    profiles, slopes = peaks.moved(curves, parameters[count:].reshape(-1, 4))
    added, signals = _moved(core.movement, core.signals, parameters[:count], profiles)
    by_motion = peaks.by_motion(peaks.signals(slopes), core.movement.amounts(parameters[:count]))
    return residual - added, jnp.concatenate([signals, by_motion.reshape(-1, *shape)]), profiles


def _moved(
    movement: Movement,
    signals: Float[Array, "k *cells"],
    coefficients: Float[Array, "k"],
    profiles: Float[Array, "terms times"],
) -> tuple[Float[Array, "*cells"], Float[Array, "k *cells"]]:
    """What these moved `profiles` add to the sample, and the `signals` with them."""
    peaks = movement.peaks
    changes = peaks.signals(profiles - peaks.profiles).reshape(len(peaks.members), -1)
    added = matmul(movement.amounts(coefficients), changes).reshape(signals.shape[1:])
    return added, signals + matmul(movement.content[1:], changes).reshape(signals.shape)


def on_all_cells(basis: Basis, core: Core, parameters: Array, at: Quadratic) -> Fitted:
    count, (sizes, profiles) = len(core.plain), at.details.interferents.model
    pairs = zip(profiles, core.bases, strict=True)
    profiles = tuple(part if own is None else matmul(own, part) for part, own in pairs)
    model, signals = tucker.upright(tucker.Tucker(sizes, profiles)), basis.signals
    fitted = matmul(parameters[:count] - core.plain, basis.flat).reshape(core.rest.shape)
    residual = core.rest - fitted - tucker.compose(*model)
    if basis.movement is not None:
        added, signals = _moved(basis.movement, signals, parameters[:count], at.details.profiles)
        residual -= added
    return Fitted(parameters, at.curvature, model, residual, signals)
