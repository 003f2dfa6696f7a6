"""What small changes of a Tucker model can make of some arrays, where cells are missing.

With the other modes held, each point's profiles follow from a small regression on that point's
measured cells. A sweep solves those for one mode after another. One sweep is exact where only whole
slices are missing, and a few come near for a band.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from ..algebra.small import cholesky_qr, solve_masked
from ..algebra.tensor import unfold
from ..algebra.tucker import Tucker, along, contract
from ..products import einsum, identity, matmul

_SWEEPS = 3  # beside a band, two leave a standard error up to 30 % low, and three 3 %


class Remainders(NamedTuple):
    """What the changes leave of a residual, and then of each slope of a signal."""

    flat: Float[Array, "arrays cells"]  # also in the gaps
    products: Float[Array, "arrays arrays"]  # over the measured cells

    def after(self, step: Float[Array, "slopes"]) -> Float[Array, "cells"]:
        """The residual, after a `step` along the slopes."""
        return matmul(jnp.pad(-step, (1, 0), constant_values=1), self.flat)


class _Swept(NamedTuple):
    bases: list[Array]
    left: Array
    sweeps: Array
    going: Array


@jax.jit
def left_by_sweeps(
    model: Tucker,
    arrays: Float[Array, "arrays *cells"],
    seen: Bool[Array, "*cells"],
    variance: Float[Array, ""],
    shrink: bool,
    enough: Float[Array, ""] | float = -jnp.inf,
) -> Remainders:
    """The regressions have the ridge for noise of this `variance`.

    The first array is the model's own residual, so its changes are the ones made. The sweeps end
    early once one takes less than `enough` of its squares. To `shrink` is to draw the profiles
    toward zero, not toward their last values, so that a term in the gaps alone dies out.
    """
    core, weights = model.core, seen.astype(arrays.dtype)
    pull = shrink * variance * identity(len(arrays), core.dtype)[:1, :, None]
    axes = "ABCDEFGH"[: core.ndim]
    cells = f"{axes[0]}n{axes[1:]}"  # in this order no product of matrices needs a transposition

    def sweep(state: _Swept) -> _Swept:
        bases, left, gain = list(state.bases), state.left, 0 * variance
        for mode, (points, rank) in enumerate(basis.shape for basis in model.bases):
            patterns = contract(core, [basis.T for basis in bases], mode)
            flat = unfold(patterns, mode)
            gram = einsum("ijc,pc->ijp", flat[:, None] * flat[None], unfold(weights, mode))
            gram += (points * variance * identity(rank, core.dtype))[..., None]
            own, others = f"rn{axes[mode]}", axes.replace(axes[mode], "r")
            sides = einsum(f"{others},{cells}->{own}", patterns, weights[:, None] * left)
            sides -= points * pull * bases[mode].T[:, None]
            changes = solve_masked(gram, jnp.ones((rank, points), bool), sides, unroll=False)
            left -= einsum(f"{others},{own}->{cells}", patterns, changes)
            bases[mode] += changes[:, 0].T
            gain += jnp.sum(changes[:, 0] * sides[:, 0])
        if core.ndim > 2:  # the profiles of a matrix can make every change of its core
            spans = [cholesky_qr(basis.T).T for basis in bases]
            inside = contract(weights[:, None] * left, [spans[0], None, *spans[1:]])
            for mode, span in enumerate(spans):
                inside = along(inside, span, mode + (mode > 0))
            left -= inside
        return _Swept(bases, left, state.sweeps + 1, (state.sweeps + 1 < _SWEEPS) & (gain > enough))

    if core.size:
        start = _Swept(list(model.bases), arrays.swapaxes(0, 1), jnp.int32(0), jnp.any(core != 0))
        arrays = lax.while_loop(lambda state: state.going, sweep, start).left.swapaxes(0, 1)
    flat = arrays.reshape(len(arrays), -1)
    measured = flat * weights.reshape(1, -1)
    return Remainders(flat, matmul(measured, measured.T))
