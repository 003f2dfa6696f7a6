"""Whether a PARAFAC model is sound, and how many components to take."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxchem_kernels.algebra import tensor, tucker
from jaxchem_kernels.algebra.select import assign
from jaxchem_kernels.algebra.small import orthonormal
from jaxchem_kernels.compiling import compiled
from jaxchem_kernels.products import matmul, unit
from numpy.typing import ArrayLike

from ..core import thresholds, validation
from ..core.frozen import Frozen
from ..core.meshes import placed
from ..core.status import Status, apart_from
from .parafac import ParafacFit, parafac


@placed
def core_consistency(data: ArrayLike, fit: ParafacFit) -> Array:
    """100 (1 − ‖G − I‖² / k), where G is the least-squares Tucker core for the fit's factors.

    Near 100 the data are multilinear in these components; too many drive it far down (Bro and
    Kiers, J. Chemom. 2003). It takes the factors at their own scale, as TLViz does.
    Missing cells take the model's values.
    """
    data = validation.real_array(data, "data")
    validation.expect_shape(data, "data", tuple(len(f) for f in fit.factors), "the shape fitted")
    return _core_consistency(data, fit.factors)


@compiled()
def _core_consistency(data: Array, factors: Sequence[Array]) -> Array:
    profiles = [jnp.nan_to_num(factor).T for factor in factors]
    data = jnp.where(jnp.isnan(data), tensor.compose(profiles), data)
    bases = [orthonormal(profile) for profile in profiles]
    core = tucker.contract(data, [matmul(basis.T, transform) for basis, transform in bases])
    k = len(core)
    return 100 * (1 - jnp.sum(core.at[(np.arange(k),) * data.ndim].add(-1) ** 2) / k)


@placed
def split_half(data: ArrayLike, components: int, **options: Any) -> Array:
    """How well fits to the odd and the even samples agree: one value a component, 1 at best.

    Each is the product, over all modes but the first, of the cosines between matched profiles.
    A half that fails to converge gives NaN. `options` go to `parafac`.
    """
    data = validation.real_array(data, "data")
    if data.ndim < 3 or len(data) < 4:
        raise ValueError(f"split_half needs 4 samples and 3 modes, but the shape is {data.shape}")
    weights = options.pop("weights", None)
    if weights is not None:
        weights = jnp.broadcast_to(validation.cell_weights(weights, data), data.shape)
    first, second = (
        parafac(
            data[i::2], components, weights=None if weights is None else weights[i::2], **options
        )
        for i in (0, 1)
    )
    cosines = [
        matmul(unit(jnp.nan_to_num(a), axis=0).T, unit(jnp.nan_to_num(b), axis=0))
        for a, b in zip(first.factors[1:], second.factors[1:], strict=True)
    ]
    agreement = jnp.abs(jnp.prod(jnp.stack(cosines), axis=0))
    matched = agreement[jnp.arange(components), assign(agreement)]
    return jnp.where(_sound(first) & _sound(second), matched, jnp.nan)


class ComponentChoice(Frozen):
    """The result of `choose_components`. The arrays are for 1, 2, ... components."""

    components: Array
    explained: Array  #: in %
    core_consistency: Array
    status: Array


@placed
def choose_components(data: ArrayLike, max_components: int, **options: Any) -> ComponentChoice:
    """Fit 1 to `max_components`, and take the largest model that is sound.

    Sound means converged, with a core consistency of 80 or more, and with a last component that
    lowers the lack of fit by a tenth. `options` go to `parafac`.
    """
    most = validation.count(max_components, "max_components")
    fits = [parafac(data, k + 1, **options) for k in range(most)]
    consistency = jnp.stack([core_consistency(data, fit) for fit in fits])
    lack: list[Array | float] = [100.0, *(fit.lack_of_fit for fit in fits)]
    good = [is_consistent(fit, consistency[k]) & gains(fit, lack[k]) for k, fit in enumerate(fits)]
    return ComponentChoice(
        components=jnp.max(jnp.where(jnp.stack(good), jnp.arange(1, most + 1), 1)),
        explained=jnp.stack([fit.explained for fit in fits]),
        core_consistency=consistency,
        status=jnp.stack([fit.status for fit in fits]),
    )


def is_consistent(fit: ParafacFit, consistency: Array) -> Array:
    return _sound(fit) & (consistency >= thresholds.CONSISTENT)


def gains(fit: ParafacFit, lack_before: Array | float) -> Array:
    return fit.lack_of_fit < 0.9 * lack_before


def _sound(fit: ParafacFit) -> Array:
    return apart_from(fit.status, Status.UNDETERMINED) == 0
