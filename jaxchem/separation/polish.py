"""From a search on a core to the minimum on all measured cells, and the derivative of that.

    ‖seen · (x − signal(parameters) − baseline − interferents)‖² + Σ penalty · parameters²

The derivative follows from this objective alone. So it is one for every way that a search can go,
and none of the search is differentiated.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxchem_kernels.algebra import tucker
from jaxchem_kernels.algebra.small import plus_diagonal, solve_definite, whitening
from jaxchem_kernels.batching import only_where
from jaxchem_kernels.implicit import constant, differentiated_as
from jaxchem_kernels.multilinear.missing import left_by_sweeps
from jaxchem_kernels.products import coordinates, matmul, squares
from jaxchem_kernels.solvers.follow import follow
from jaxtyping import Float, PyTree

from .basis import Basis, folded, levelled
from .search.solver import Solution

# For a derivative with gaps, what the interferents can make of a signal is found to this share.
ROUGH = 0.01
_LONGEST_STEP = 0.1  # of the sample's norm; a longer one runs along a valley that has no minimum


class Fitted(NamedTuple):
    """The parts of a solution that have derivatives."""

    parameters: Float[Array, "parameters"]
    curvature: Float[Array, "parameters parameters"]  # on the measured cells
    interferents: tucker.Tucker
    residual: Float[Array, "*cells"]  # of each cell, and zero in the gaps
    probed: Array | None  # its product with each of the method's probes


def polished(
    basis: Basis, solution: Solution, x: Array, seen: Array | None, probes: Array | None
) -> Fitted:
    """The `solution` after a last step on all measured cells, with its derivatives attached.

    `x` is less the origin, and has the solution's filling in the cells that are not `seen`.
    """
    fitted = _stepped(*constant((basis, solution, x, seen, probes)))
    choices = solution.mode, solution.penalty, constant(fitted), seen
    return differentiated_as(_followed, fitted, (basis, x, probes, choices))


def _stepped(
    basis: Basis, solution: Solution, x: Array, seen: Array | None, probes: Array | None
) -> Fitted:
    """One turn for the interferents' profiles, and one Gauss-Newton step for the parameters.

    The residual is what no further change of those profiles could take up.
    """
    start, model = solution.parameters, solution.interferents
    residual = levelled(basis.baselines, x) - basis.signal(solution.mode, start, solution.changes)
    if model.core.size:
        model = tucker.swept(model, residual)
        if x.dtype == jnp.float32:  # the rounding of a strong interferent would pass for analyte
            residual -= tucker.compose(*model)
        residual = tucker.beyond_reach(model, residual)

    derivative = partial(basis.derivative, solution.mode, solution.changes)
    (gradient,) = jax.linear_transpose(derivative, start)(residual)
    full, taken = _step(solution, size := squares(x), solution.curvature, gradient)
    curvature, along = solution.curvature, taken * gradient[: len(basis.signals)]
    if seen is not None:
        inputs, gappy = (basis, solution, model, residual, size, seen), ~jnp.all(seen)
        complete, along = (full, curvature, residual), along * ~gappy
        full, curvature, residual = only_where(gappy, _on_measured_cells, inputs, complete)
    probed = None
    if probes is not None:  # the step takes what was left of the signals out of the residual
        probed = coordinates(residual, probes) - matmul(along, matmul(basis.flat, probes.T))
    return Fitted(start + full, curvature, model, residual, probed)


def _on_measured_cells(
    basis: Basis,
    solution: Solution,
    model: tucker.Tucker,
    residual: Array,
    size: Array,
    seen: Array,
) -> tuple[Array, Array, Array]:
    """The step, its curvature and the residual after it, where the filling is no longer data."""
    arrays = jnp.concatenate([residual[None], basis.jacobian(solution.mode, solution.changes)])
    left = left_by_sweeps(
        model, arrays, seen, solution.noise_floor / basis.noise.largest_term, False
    )
    curvature = plus_diagonal(left.products[1:, 1:], solution.penalty)
    step, _ = _step(solution, size, curvature, left.products[1:, 0])
    return step, curvature, seen * left.after(step).reshape(seen.shape)


@jax.jit
def _step(
    solution: Solution, size: Array, curvature: Array, gradient: Array
) -> tuple[Array, Array]:
    """The Gauss-Newton step, and whether it is taken. `size` is the sample's sum of squares.

    The step is zero unless the search ended near a minimum.
    """
    gradient -= solution.penalty * solution.parameters
    full = solve_definite(curvature, gradient[:, None])[:, 0]
    taken = solution.converged & (matmul(full, gradient) < solution.cutoff)
    taken &= squares(full[: len(solution.plain)]) < _LONGEST_STEP**2 * size
    return jnp.where(taken, full, 0), taken


def _beyond_reach(model: tucker.Tucker | None, seen: Array | None, arrays: Array) -> Array:
    """What no change of the interferents can make of each of the `arrays`, flat."""
    left = partial(tucker.beyond_reach, model, seen=seen, tol=ROUGH, squared=True)
    return jax.vmap(left)(arrays).reshape(len(arrays), -1)


def _followed(problem: PyTree) -> Fitted:
    """The same minimum as a function of the basis and the sample, for its derivatives."""
    basis, x, probes, (mode, penalty, fitted, seen) = problem
    x -= constant(x - levelled(basis.baselines, x))
    # Unit steps must change the signal alike, or conjugate gradients would take long.
    inputs = basis, mode, penalty, fitted.parameters, whitening(fitted.curvature)
    spectra = {
        own: jnp.zeros((len(polynomials), x.size // x.shape[own]), x.dtype)
        for own, polynomials in basis.baselines.items()
    }
    model = fitted.interferents if fitted.interferents.core.size else None
    still = jnp.zeros_like(penalty), spectra
    parameters, model, residual = follow(_signal, still, model, x, seen, inputs)
    slopes = _beyond_reach(model, seen, basis.jacobian(mode, basis.changes(mode, parameters)))
    model = model or fitted.interferents
    curvature = plus_diagonal(matmul(slopes, slopes.T), penalty)
    probed = None if probes is None else coordinates(residual, probes)
    return Fitted(parameters, curvature, model, residual, probed)


def _signal(step: PyTree, inputs: PyTree) -> tuple[Array, Array, Array]:
    basis, mode, penalty, parameters, units = inputs
    parameters += matmul(step[0], units)
    signal = basis.signal(mode, parameters, basis.changes(mode, parameters))
    for own, spectra in step[1].items():
        signal += folded(basis.baselines[own], spectra, own, signal.shape)
    return parameters, signal, matmul(penalty, parameters**2)
