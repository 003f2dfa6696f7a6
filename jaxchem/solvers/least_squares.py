"""Non-negative and non-linear least squares."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxchem_kernels.algebra.nnls import Limits, nnls_gram, normal_equations
from jaxchem_kernels.algebra.small import diagonal
from jaxchem_kernels.algebra.spectral import undetermined
from jaxchem_kernels.batching import with_missing
from jaxchem_kernels.compiling import compiled
from jaxchem_kernels.implicit import at_minimum, constant, differentiated_as
from jaxchem_kernels.products import ratio, squares
from jaxchem_kernels.solvers.gauss_newton import least_squares
from jaxtyping import Float, PyTree
from numpy.typing import ArrayLike

from ..core import validation
from ..core.frozen import Frozen
from ..core.meshes import placed
from ..core.status import Status, first_of


@placed
def nnls(A: ArrayLike, B: ArrayLike) -> Float[Array, "k *n"]:
    """The x ≥ 0 that minimises ‖A x − B‖, exactly, for each column of B.

    It works on AᵀA, so it loses twice as many digits to collinear columns as a method on A would.

    Args:
        A: (rows, k).
        B: (rows,) or (rows, n), with NaN in missing cells.

    Returns:
        (k,) or (k, n). A column is NaN if its minimum was not reached.

    >>> nnls([[1.0, 0], [0, 2], [0, 0]], [3.0, -1, 5]).tolist()
    [3.0, 0.0]
    """
    A, (B, missing) = validation.real_array(A, "A", missing=False), validation.inspected(B, "B")
    if A.ndim != 2 or B.ndim not in (1, 2) or len(A) != len(B):
        raise ValueError(
            f"A must be (rows, k) and B (rows,) or (rows, n), but their shapes are {A.shape} "
            f"and {B.shape}"
        )
    return _nnls(A, B, missing)


@compiled("missing")
def _nnls(
    A: Float[Array, "rows k"], B: Float[Array, "rows *n"], missing: bool | None
) -> Float[Array, "k *n"]:
    dtype = jnp.result_type(A, B)

    def solved(targets: Array, seen: Array | None) -> Array:
        gram, rhs = normal_equations(A.T.astype(dtype), targets, seen)
        x, optimal = nnls_gram(gram, rhs, Limits(nonnegative=jnp.asarray(True)))
        optimal &= jnp.all(jnp.isfinite(rhs), axis=0)
        return jnp.where(optimal[None], x, jnp.nan)

    x = with_missing(solved, B.reshape(len(B), -1).astype(dtype), missing)
    return x.reshape(len(x), *B.shape[1:])


class GaussNewtonFit(Frozen):
    """The result of `gauss_newton`."""

    parameters: PyTree  #: a pytree like the start
    iterations: Array
    status: Array  #: `AMBIGUOUS` if the residual does not determine them all


def gauss_newton(
    residual: Callable[..., PyTree], start: PyTree, *args: PyTree, max_iter: int = 200
) -> GaussNewtonFit:
    """Minimise the squares of `residual(parameters, *args)`.

    Each step is (JᵀJ + damping · diag JᵀJ)⁻¹ Jᵀr, and one that does not go down is taken again with
    more damping. The derivatives of the result are those of the minimum, in `args` and in what
    `residual` closes over.

    Args:
        residual: written with `jax.numpy`, and returning an array or a pytree of them. Each new
            function object compiles anew, so define it once.
        start: any pytree of numbers.
        args: arrays, or pytrees of them.
        max_iter: the most steps.

    >>> time = jnp.arange(4.0)
    >>> decay = lambda rate, signal: jnp.exp(-rate * time) - signal
    >>> gauss_newton(decay, 1.0, jnp.exp(-0.25 * time)).parameters.round(6).tolist()
    0.25
    """
    validation.stopping(None, max_iter)
    given = [x for x in jax.tree.leaves((start, args)) if hasattr(x, "dtype")]
    dtype = jnp.result_type(1.0, *(x for x in given if jnp.issubdtype(x.dtype, jnp.floating)))
    start = jax.tree.map(lambda x: jnp.asarray(x, dtype), start)
    if not jax.tree.leaves(start):
        raise ValueError("start holds no parameter")
    closed: list[Array] = []
    if validation.is_tracing(jax.tree.leaves(residual(start, *args))):
        residual, closed = jax.closure_convert(residual, start, *args)
    return _gauss_newton(residual, start, (*args, *closed), max_iter)


@compiled("residual")
def _gauss_newton(
    residual: Callable[..., PyTree], start: PyTree, args: tuple[PyTree, ...], max_iter: Array | int
) -> GaussNewtonFit:
    flat, unravel = ravel_pytree(constant(start))

    def values(x: Array, args: tuple[PyTree, ...]) -> Array:
        return ravel_pytree(residual(unravel(x), *args))[0].astype(x.dtype)

    held, unbounded = partial(values, args=constant(args)), jnp.full_like(flat, jnp.inf)
    # The residual is a difference of terms about as large as the model, and has their rounding.
    size = squares(jnp.concatenate(jax.jvp(held, (flat,), (flat,))))
    best = least_squares(held, flat, -unbounded, unbounded, size, max_iter=max_iter)
    units = ratio(1, jnp.sqrt(diagonal(best.at.curvature)))

    def followed(inputs: tuple[Array, Array, PyTree]) -> Array:
        def loss(step: Array, inputs: tuple[Array, Array, PyTree]) -> Array:
            x, units, args = inputs
            return squares(values(x + units * step, args)) / 2

        return inputs[0] + inputs[1] * at_minimum(loss, jnp.zeros_like(inputs[0]), inputs)

    return GaussNewtonFit(
        parameters=unravel(differentiated_as(followed, best.x, (best.x, units, args))),
        iterations=best.iterations,
        status=first_of(
            (~jnp.isfinite(best.at.loss + jnp.sum(best.at.curvature)), Status.NOT_FINITE),
            (~best.converged, Status.MAX_ITER),
            (jnp.any(undetermined(best.at.curvature)), Status.AMBIGUOUS),
        ),
    )
