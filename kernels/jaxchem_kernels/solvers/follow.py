"""How the minimum of ‖x − signal(parameters) − L‖ follows its inputs, with L a Tucker model."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PyTree

from ..algebra import tucker
from ..algebra.small import orthonormal, solve
from ..algebra.tensor import unfold
from ..algebra.tucker import Tucker
from ..implicit import at_minimum, constant, differentiated_as
from ..products import epsilon, identity, length, lengths, matmul, ratio

# From a step away from the solution and the inputs, it gives the parameters, the signal, and any
# penalty on the parameters. A unit step is a unit of signal.
Signal = Callable[[PyTree, PyTree], tuple[Array, Array, Array | float]]
Solution = tuple[Array, Tucker | None, Array]  # the parameters, the model and the residual


def followed(
    signal: Signal, solution: Solution, x: Array, seen: Array | None, inputs: PyTree
) -> Solution:
    """The `solution`, a minimum, ready to differentiate."""
    problem = jnp.zeros_like(solution[0]), solution[1], x, seen, inputs
    return differentiated_as(lambda problem: follow(signal, *problem), solution, problem)


def follow(
    signal: Signal,
    still: PyTree,
    model: Tucker | None,
    x: Array,
    seen: Array | None,
    inputs: PyTree,
) -> Solution:
    """The minimum at `model` and the step of zeros `still`, computed again for its derivatives."""
    model = constant(model)
    problem = model, x, seen, inputs
    step = at_minimum(partial(_loss, signal), (still, jax.tree.map(jnp.zeros_like, model)), problem)
    parameters, model, residual = _moved(signal, step, problem)[0]
    if model is not None:
        # At the minimum the bases are orthonormal, and a step out of their span keeps them so to
        # first order. This is the second.
        model = tucker.Tucker(
            tucker.compose(model.core, [_metric(basis, 0.5) for basis in model.bases]),
            tuple(matmul(basis, _metric(basis, -0.5)) for basis in model.bases),
        )
    return parameters, model, residual


def _metric(basis: Array, power: float) -> Array:
    """That power of the products of nearly orthonormal columns."""
    products = matmul(basis.T, basis)
    return identity(len(products), basis.dtype) + power * (products - constant(products))


def _moved(signal: Signal, step: PyTree, problem: PyTree) -> tuple[Solution, Array | float]:
    """A basis moves only out of its own span, which leaves no rotation open."""
    model, x, seen, inputs = problem
    parameters, fitted, penalty = signal(step[0], inputs)
    if model is not None:
        bases = []
        for mode, (basis, change) in enumerate(zip(model.bases, step[1].bases, strict=True)):
            outward = change - matmul(basis, matmul(basis.T, change))
            bases.append(basis + matmul(outward, orthonormal(unfold(model.core, mode))[1]))
        model = Tucker(model.core + step[1].core, tuple(bases))
        fitted += tucker.compose(*model)
    return (parameters, model, x - fitted if seen is None else seen * (x - fitted)), penalty


def _loss(signal: Signal, step: PyTree, problem: PyTree) -> Array:
    solution, penalty = _moved(signal, step, problem)
    loss = jnp.sum(solution[2] ** 2) + penalty
    if problem[0] is not None:  # the steps that do nothing need a curvature too
        for basis, change in zip(problem[0].bases, step[1].bases, strict=True):
            loss += jnp.sum(matmul(basis.T, change) ** 2)
    return loss / 2


def influence(
    signals: Float[Array, "k *cells"],
    seen: Array | None,
    model: Tucker | None,
    readout: Float[Array, "results k"],
    direct: Float[Array, "results ..."] | None,
    tol: float = 1e-5,
) -> Float[Array, "results *cells"]:
    """The gradient in x of `readout · coefficients + direct · residual`.

    `signals` is the Jacobian of the signal. This is the gradient at zero residual,
    whose norm is the closed form of 1 / sensitivity.
    """
    k, shape = len(signals), signals.shape[1:]
    arrays = signals if direct is None else jnp.concatenate([signals, direct.reshape(-1, *shape)])
    sizes = lengths(arrays[:k] if seen is None else arrays[:k] * seen[None])
    arrays = jax.vmap(partial(tucker.beyond_reach, model, seen=seen, tol=tol))(arrays)
    outside, unabsorbed = jnp.split(arrays.reshape(len(arrays), -1), [k])
    outside, readout = ratio(outside, sizes[:, None]), ratio(readout, sizes[None])
    if direct is not None:
        readout = readout - matmul(unabsorbed, outside.T)
    scale = constant(length(readout, axis=1, keepdims=True))  # units must not overflow float32
    # A signal that L can make entirely must give a vast gradient, not be dropped as dependent.
    floor = 8 * epsilon(sizes)
    gram = matmul(outside, outside.T) + floor * identity(k, sizes.dtype)
    weights = solve(gram, ratio(readout, scale).T).T
    gradient = matmul(weights, outside)
    lost = floor * jnp.sum(weights**2, axis=1, keepdims=True)
    gradient *= scale * jnp.sqrt(1 + ratio(lost, jnp.sum(gradient**2, axis=1, keepdims=True)))
    return (gradient if direct is None else gradient + unabsorbed).reshape(-1, *shape)
