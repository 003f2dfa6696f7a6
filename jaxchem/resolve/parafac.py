"""PARAFAC for an array of any order."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxchem_kernels import draws
from jaxchem_kernels.algebra.lowrank import leading_vectors
from jaxchem_kernels.algebra.small import orthonormal
from jaxchem_kernels.algebra.tensor import unfold
from jaxchem_kernels.batching import map_samples, with_missing
from jaxchem_kernels.compiling import compiled
from jaxchem_kernels.implicit import constant
from jaxchem_kernels.products import matmul, unit
from jaxchem_kernels.solvers.iterate import default_tolerance
from numpy.typing import ArrayLike

from ..core import thresholds, validation
from ..core.frozen import Frozen, keyword
from ..core.meshes import placed
from ..core.status import Status, first_of
from ..core.validation import Key
from . import als, gauge
from .constraints.base import Constraint, Constraints, Faults, Layout
from .constraints.rules import Rules, all_faults, as_constraints

ByMode = tuple[tuple[Constraint, ...], ...]


class ParafacFit(Frozen):
    """The result of `parafac`."""

    factors: tuple[Array, ...]  #: one (size, components) array a mode
    lack_of_fit: Array  #: in %
    iterations: Array
    status: Array
    agreeing_starts: Array  #: how many starts reached this fit
    reports: tuple[Any, ...]  #: from the constraints that fit something, in their order
    history: Array | None = keyword(default=None)  #: the lack of fit after each sweep, if asked for

    @property
    def explained(self) -> Array:
        """The sum of squares that the model explains, in %."""
        return 100 - self.lack_of_fit**2 / 100

    @property
    def leverages(self) -> tuple[Array, ...]:
        """For each mode, the diagonal of A A⁺. A value near 1 marks a point that fits itself."""
        return tuple(jnp.sum(orthonormal(jnp.nan_to_num(f).T)[0] ** 2, 0) for f in self.factors)


@placed
def parafac(
    data: ArrayLike,
    components: int,
    *,
    constraints: Constraints | Mapping[int, Constraints] = (),
    factors: Mapping[int, ArrayLike]
    | list[ArrayLike | None]
    | tuple[ArrayLike | None, ...]
    | None = None,
    starts: int = 1,
    key: Key = 0,
    weights: ArrayLike | None = None,
    tol: float | None = None,
    max_iter: int = 2000,
    accelerate: bool = True,
    history: bool = False,
) -> ParafacFit:
    """Fit `data[i, j, k, ...] ≈ Σₙ a[i, n] b[j, n] c[k, n] ...` (Bro, Chemom. 1997).

    Args:
        data: two or more modes, with NaN in missing cells.
        components: how many.
        constraints: and penalties; a list for all modes, or `{mode: [...]}`. The default is none.
        factors: known profiles to start from, as one (size, components) array a mode or
            `{mode: array}`. Components keep their order.
        starts: the first is from singular vectors and `factors`, the others are random in the
            modes that `factors` leaves open. The best fit is returned.
        key: a random key or a seed.
        weights, tol, max_iter, accelerate, history: as for `mcr_als`.

    >>> cube = jnp.einsum("i,j,k", jnp.array([1.0, 2]), jnp.array([3.0, 4]), jnp.array([0.0, 1]))
    >>> parafac(cube, 1).factors[0].round(6).tolist()
    [[5.0], [10.0]]
    """
    data, missing = validation.inspected(data, "data")
    if data.ndim < 2:
        raise ValueError(f"data needs two or more modes, but its shape is {data.shape}")
    components = validation.count(components, "components")
    if components > (max_rank := data.size // max(data.shape)):
        raise ValueError(
            f"{components} components are more than the data allow: shape {data.shape} "
            f"holds at most {max_rank}"
        )
    validation.stopping(tol, max_iter)
    given = _by_mode(
        dict(enumerate(factors)) if isinstance(factors, list | tuple) else factors, data
    )
    if isinstance(factors, list | tuple) and len(factors) != data.ndim:
        raise ValueError(f"factors has {len(factors)} arrays for {data.ndim} modes")
    for mode, factor in enumerate(given):
        if factor is not None:
            name, wanted = f"factors[{mode}]", (data.shape[mode], components)
            given[mode] = validation.real_array(factor, name, missing=False)
            validation.expect_shape(given[mode], name, wanted, "(size, components)")
    per_mode = _by_mode(constraints, data) if isinstance(constraints, Mapping) else None
    fit, faults = _parafac(
        data,
        None if weights is None else validation.cell_weights(weights, data),
        tuple(given),
        tuple(
            as_constraints(of_mode, "constraints")
            for of_mode in per_mode or [constraints] * data.ndim
        ),
        key,
        default_tolerance(data.dtype) if tol is None else tol * 1.0,
        max_iter,
        components=components,
        starts=validation.count(starts, "starts"),
        missing=missing,
        accelerate=bool(accelerate),
        history=als.history_length(history, max_iter),
        same_gaps=bool(missing) and weights is None and _has_the_same_gaps(data),
    )
    validation.raise_faults(faults)
    return fit._replace(history=als.history_so_far(fit.history, fit.iterations))


def _has_the_same_gaps(data: Array) -> bool:
    """In each slice of the first mode, as where scatter is masked."""
    gaps = np.isnan(constant(data))
    return data.ndim > 2 and bool((gaps == gaps[:1]).all())


def decompose(
    data: Array,
    components: int,
    constraints: ByMode | None = None,
    *,
    missing: bool | None,
    starts: int = 1,
) -> ParafacFit:
    """`parafac` with its defaults, on checked arguments."""
    arguments = (None,) * data.ndim, constraints or ((),) * data.ndim, 0
    stopping = default_tolerance(data.dtype), 5000
    return _parafac(
        data,
        None,
        *arguments,
        *stopping,
        components=components,
        starts=starts,
        missing=missing,
        polish=als.POLISH,
    )[0]


def _by_mode(given: Mapping[int, Any] | None, data: Array) -> list[Any]:
    if given is not None and not isinstance(given, Mapping):
        raise TypeError("factors must be a list with one array a mode, or {mode: array}")
    values = [None] * data.ndim
    for mode, value in (given or {}).items():
        if not -data.ndim <= mode < data.ndim:
            raise ValueError(f"there is no mode {mode}: data has {data.ndim}, counted from 0")
        values[mode] = value
    return values


def rules_by_mode(constraints: ByMode, components: int, data: Array) -> list[Rules]:
    return [
        Rules(
            of_mode,
            Layout(
                name=f"mode {mode}",
                components=components,
                sizes=(data.shape[mode],),
                dtype=data.dtype,
            ),
        )
        for mode, of_mode in enumerate(constraints)
    ]


@compiled("components", "starts", "missing", "accelerate", "history", "same_gaps")
def _parafac(
    data: Array,
    weights: Array | None,
    given: tuple[Array | None, ...],
    constraints: ByMode,
    key: Key,
    tol: Array | float,
    max_iter: Array | int,
    *,
    components: int,
    starts: int,
    missing: bool | None,
    accelerate: bool = True,
    polish: Array | int = 0,
    history: int = 0,
    same_gaps: bool = False,
) -> tuple[ParafacFit, Faults]:
    rules = rules_by_mode(constraints, components, data)
    stopping = als.Stopping(
        tol=tol, max_iter=max_iter, accelerate=accelerate, polish=polish, history=history
    )
    if weights is not None:
        data, missing = jnp.where(weights > 0, data, jnp.nan), True
    self_started = all(factor is None for factor in given)
    # The first mode is solved from the others, so it must be one without a known start.
    lead = next((mode for mode, factor in enumerate(given) if factor is None), 0)
    order = [lead, *(mode for mode in range(data.ndim) if mode != lead)]
    turned_rules = [rules[mode] for mode in order]

    def run(filled: Array, seen: Array | None) -> ParafacFit:
        w = seen if weights is None or seen is None else seen * weights.astype(data.dtype)
        turned = filled.transpose(order), None if w is None else w.transpose(order)

        def one(*others: Array) -> tuple[als.Resolution, Array]:
            start = gauge.adapt_start(turned[0], others, turned_rules, reorder=self_started)
            mask = w[:1] if w is not None and same_gaps and lead == 0 else turned[1]
            fit = als.alternate(
                turned[0], mask, start, turned_rules, stopping, binary=weights is None
            )
            return fit, als.final_lack_of_fit(*turned, fit)

        keys = validation.keys(key, data.ndim) if _draws(data, components, starts) else None
        others = [_starts(filled, m, given[m], rules[m], starts, keys) for m in order[1:]]
        fit, lack, agreeing = als.best_start(*map_samples(one, *others, shared=data.nbytes))
        fit = fit._replace(factors=tuple(fit.factors[order.index(m)] for m in range(data.ndim)))
        if self_started and all(rule.neutral for rule in rules):
            fit = fit._replace(factors=gauge.standard_form(fit.factors, rules))
        degenerate = is_degenerate(fit.factors) & (fit.status <= Status.MAX_ITER)
        fit = fit._replace(status=first_of((degenerate, Status.DEGENERATE), fit.status))
        fit = als.blank_undetermined(fit, seen, rules)
        return ParafacFit(
            factors=tuple(f.T for f in fit.factors),
            lack_of_fit=lack,
            iterations=fit.iterations,
            status=fit.status,
            agreeing_starts=agreeing,
            reports=fit.reports,
            history=fit.history,
        )

    return with_missing(run, data, missing), all_faults(rules)


def is_degenerate(factors: tuple[Array, ...]) -> Array:
    shapes = [unit(factor, axis=1) for factor in factors]
    return (
        jnp.min(jnp.prod(jnp.stack([matmul(s, s.T) for s in shapes]), axis=0))
        < thresholds.DEGENERATE
    )


def _draws(data: Array, components: int, starts: int) -> bool:
    return starts > 1 or components > min(data.shape)


def _starts(
    data: Array, mode: int, given: Array | None, rules: Rules, starts: int, keys: Array | None
) -> Array:
    """(starts, components, size): singular vectors first, then random profiles."""
    k, size = rules.layout.shape
    if given is not None:
        return jnp.broadcast_to(given.T.astype(data.dtype)[None], (starts, k, size))
    profiles = jnp.zeros((starts, k, size), data.dtype)
    if keys is not None:
        profiles = draws.normal(keys[mode], profiles.shape, data.dtype)
    vectors = leading_vectors(unfold(data, mode), min(k, size)).T
    profiles = profiles.at[0, : len(vectors)].set(vectors)
    if rules.limits.nonnegative is None:
        return profiles
    bounded = jnp.broadcast_to(rules.limits.nonnegative, (k, size))
    return jnp.where(bounded[None], jnp.abs(profiles), profiles)
