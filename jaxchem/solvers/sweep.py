"""One sweep of alternating least squares."""

import jax.numpy as jnp
from jax import Array, lax
from jaxchem_kernels.algebra import tensor
from jaxchem_kernels.batching import with_missing
from jaxchem_kernels.compiling import compiled
from jaxtyping import Float
from numpy.typing import ArrayLike

from ..core import validation
from ..core.frozen import Frozen
from ..core.meshes import placed
from ..core.multiset import Sizes, assemble
from ..core.status import Status, first_of
from ..resolve import splitting
from ..resolve.constraints.base import Constraint, Constraints, Faults
from ..resolve.constraints.rules import Update, all_faults, as_constraints
from ..resolve.mcr import NON_NEGATIVE, rules_by_side

_ROUNDS = 30  # of a sweep with penalties, whose copies have no earlier sweep to start from


class Sweep(Frozen):
    """The result of `als_step`."""

    concentrations: Array  #: (rows, components)
    spectra: Array  #: (components, channels)
    status: Array  #: `CONVERGED` if both updates are finite and obey their constraints


@placed
def als_step(
    data: ArrayLike,
    spectra: ArrayLike,
    *,
    on_concentrations: Constraints = NON_NEGATIVE,
    on_spectra: Constraints = NON_NEGATIVE,
    weights: ArrayLike | None = None,
) -> Sweep:
    """One sweep of `mcr_als`: C = argmin ‖D − C S‖ for these spectra, and then S for that C.

    It is differentiated as the sweep that it is, in the spectra too, so a loop of them unrolls.

    Args:
        data, on_concentrations, on_spectra, weights: as for `mcr_als`.
        spectra: (components, channels).

    >>> als_step([[2.0, 4], [1, 2]], [[1.0, 2]]).concentrations.round(6).tolist()
    [[2.0], [1.0]]
    """
    values, sizes, missing = assemble(data)
    spectra = validation.real_array(spectra, "spectra", missing=False)
    if spectra.shape[1:] != values.shape[1:]:
        raise ValueError(
            f"spectra must be (components, channels), with the data's {values.shape[1]} channels, "
            f"but its shape is {spectra.shape}"
        )
    constraints = (
        as_constraints(on_concentrations, "on_concentrations"),
        as_constraints(on_spectra, "on_spectra"),
    )
    weights = None if weights is None else validation.cell_weights(weights, values)
    sweep, faults = _sweep(values, weights, spectra, constraints, sizes, missing)
    validation.raise_faults(faults)
    return sweep


@compiled("sizes", "missing")
def _sweep(
    data: Float[Array, "rows channels"],
    weights: Float[Array, "#rows #channels"] | None,
    spectra: Float[Array, "components channels"],
    constraints: tuple[tuple[Constraint, ...], ...],
    sizes: Sizes,
    missing: bool | None,
) -> tuple[Sweep, Faults]:
    rules = rules_by_side(constraints, len(spectra), sizes, data.dtype)
    faults = all_faults(rules)

    def run(filled: Array, seen: Array | None) -> Sweep:
        w = seen if weights is None or seen is None else seen * weights.astype(data.dtype)
        arrays = (
            tensor.split(filled if w is None else w * filled, once=True),
            None if w is None else tensor.split(w, once=True),
        )
        scale = splitting.scale_of(filled, w)

        def swept(
            copies: list[splitting.Copies | None],
        ) -> tuple[list[splitting.Copies | None], list[Update]]:
            factors = [jnp.ones(rules[0].layout.shape, data.dtype), spectra.astype(data.dtype)]
            copies, updates = list(copies), []
            each_mode = splitting.normal_equations(arrays, factors, rules, copies, scale)
            for mode, (gram, rhs, *_) in enumerate(each_mode):
                updates.append(rules[mode].update(gram, rhs, rules[mode].begin(factors[mode])))
                factors[mode] = updates[mode].factor
            return copies, updates

        copies = list(map(splitting.blank, rules))
        if any(copies):
            copies = lax.fori_loop(1, _ROUNDS, lambda _, copies: swept(copies)[0], copies)
        copies, updates = swept(copies)
        rows, columns = map(splitting.with_zeros, (u.factor for u in updates), rules, copies)
        holds = jnp.array([*(~fault for fault in faults.values()), *(u.holds for u in updates)])
        status = first_of(
            (~jnp.isfinite(scale.squares + jnp.sum(spectra) + jnp.sum(columns)), Status.NOT_FINITE),
            (~jnp.all(holds), Status.CONSTRAINTS_UNMET),
            (~(updates[0].optimal & updates[1].optimal), Status.MAX_ITER),
        )
        return Sweep(concentrations=rows.T, spectra=columns, status=status)

    return with_missing(run, data, missing if weights is None else True), faults
