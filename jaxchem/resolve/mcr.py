"""Multivariate curve resolution by alternating least squares."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import DTypeLike
from jaxchem_kernels.algebra.lowrank import fill_with_means, truncate
from jaxchem_kernels.algebra.small import orthonormal
from jaxchem_kernels.batching import map_samples, with_missing
from jaxchem_kernels.compiling import compiled
from jaxchem_kernels.implicit import constant
from jaxchem_kernels.products import length, matmul, ratio, root
from jaxchem_kernels.resampling import percentile_intervals
from jaxchem_kernels.solvers.iterate import default_tolerance
from jaxchem_kernels.student import widening
from jaxtyping import Float, PyTree
from numpy.typing import ArrayLike

from ..core import validation
from ..core.frozen import Frozen, keyword, static
from ..core.meshes import placed
from ..core.multiset import Sizes, assemble, is_multiset, require_rank
from . import als, gauge, images
from .constraints.base import Constraint, Constraints, Faults, Layout, Maps
from .constraints.linear import NonNegative
from .constraints.rules import Rules, all_faults, as_constraints
from .starts import pick_purest_rows, random_rows

NON_NEGATIVE = (NonNegative(),)
# Once the fit has settled, cells that noise or a baseline made negative still pull the profiles
# along their rotational freedom. Plain steps hardly follow; extrapolation would go all the way.
# So with the default `tol`, the fit also ends once a long run of extrapolated sweeps has come down
# to this share of the residual each.
_CREEPING = 1e-6


class MCRFit(Frozen):
    """The result of `mcr_als`."""

    concentrations: Array  #: (rows, components), or for one image (y, x, components)
    spectra: Array  #: (components, channels)
    lack_of_fit: Array  #: in %
    iterations: Array
    status: Array
    reports: tuple[Any, ...]  #: from the constraints that fit something, in their order
    _sizes: Sizes = static()
    _constraints: tuple[tuple[Constraint, ...], ...]
    _noise: Array  # the deviation of a residual
    history: Array | None = keyword(default=None)  #: the lack of fit after each sweep, if asked for
    _maps: Maps = static(default=(), kw_only=True)
    agreeing_starts: Array | None = keyword(default=None)  #: of several, how many reached it
    #: from a bootstrap: (lower ends, upper ends) of "concentrations" and of "spectra"
    intervals: dict[str, tuple[Array, Array]] | None = keyword(default=None)

    @property
    def concentrations_by_submatrix(self) -> list[Array]:
        """For images, each is (y, x, components)."""
        if len(self._maps) == 1:
            return [self.concentrations]
        parts = jnp.split(self.concentrations, np.cumsum(self._sizes[0])[:-1].tolist(), axis=-2)
        if not self._maps:
            return parts
        return [
            part.reshape(*part.shape[:-2], *shape, -1)
            for part, shape in zip(parts, self._maps, strict=True)
        ]

    @property
    def spectra_by_submatrix(self) -> list[Array]:
        return jnp.split(self.spectra, np.cumsum(self._sizes[1])[:-1].tolist(), axis=-1)


class ALSPlan(NamedTuple):
    """The arguments of `resolve` that shape the program, and that a refit shares."""

    components: int
    sizes: Sizes
    missing: bool | None
    pca: bool
    accelerate: bool
    maps: Maps


@placed
def mcr_als(
    data: ArrayLike,
    components: int | None = None,
    *,
    spectra: ArrayLike | None = None,
    concentrations: ArrayLike | None = None,
    on_concentrations: Constraints = NON_NEGATIVE,
    on_spectra: Constraints = NON_NEGATIVE,
    weights: ArrayLike | None = None,
    pca: bool = False,
    tol: float | None = None,
    max_iter: int = 5000,
    accelerate: bool = True,
    history: bool = False,
    image: bool = False,
    starts: int = 1,
    bootstrap: int = 0,
    confidence: float = 0.95,
    key: validation.Key = 0,
) -> MCRFit:
    """Resolve `data ≈ concentrations @ spectra` under constraints (Tauler, Chemom. 1995).

    Args:
        data: (rows, channels), with NaN in missing cells. `[a, b]` is a multiset that shares
            spectra, `[[a, b]]` one that shares concentrations.
        components: how many; the fit then starts from the purest rows.
        spectra, concentrations: a start of your own, one or the other.
        on_concentrations, on_spectra: lists of constraints and penalties; `[]` for none.
        weights: of each cell's squared residual, such as 1 / variance. Zero equals missing.
        pca: fit the data as reproduced by their first principal components. The lack of fit
            still refers to the data given.
        tol: stop when a sweep changes the fitted data by less than this share of the residual
            sum of squares. The default is 1e-9, or 1e-6 in float32 and where extrapolation only
            creeps along the rotational freedom.
        max_iter: the most sweeps.
        accelerate: extrapolate between sweeps, and go back where that is worse.
        history: keep the lack of fit after each sweep. Under `jit` it is `max_iter` long, with NaN
            after the last.
        image: the data are (y, x, channels), or a list of such that share spectra. Pixels of NaN
            are left out. Starts, weights and known concentrations may then be maps too.
        starts: how many to try: the usual one, and then rows of the data that differ much from one
            another, picked with random preferences. The best fit is returned, or the first of
            equal ones.
        bootstrap: so many refits, such as 200, give `intervals` at this `confidence`. They show
            the effect of independent noise, and not that of rotational ambiguity.
        key: a random key or a seed, for both.

    >>> data = jnp.array([[1.0, 0], [0, 1], [1, 1]]) @ jnp.array([[3.0, 4, 0], [0, 0, 1]])
    >>> mcr_als(data, 2).spectra.round(2).tolist()
    [[0.6, 0.8, 0.0], [0.0, 0.0, 1.0]]
    """
    on_concentrations = as_constraints(on_concentrations, "on_concentrations")
    maps: Maps = ()
    measured = None
    if image:
        data, maps, missing, measured = images.unfolded(data)
        values, sizes = data, (tuple(map(math.prod, maps)), data.shape[1:])
        concentrations = images.by_pixel(concentrations, maps)
        weights = None if weights is None else images.weights_by_pixel(weights, data, maps)
        on_concentrations = tuple(images.on_pixels(rule, maps) for rule in on_concentrations)
    else:
        values, sizes, missing = assemble(data)
    components, spectra, concentrations = _start(values.shape, components, spectra, concentrations)
    validation.stopping(tol, max_iter)
    keys, confidence = validation.resampling(bootstrap, key, confidence)
    starts = validation.count(starts, "starts")
    if weights is not None:
        weights = assemble(weights, "weights")[0] if is_multiset(weights) else weights
        weights = validation.cell_weights(weights, values)
    if pca and (missing or weights is not None):
        raise ValueError("pca=True needs complete, unweighted data; fit these without it")
    settings = (
        on_concentrations,
        as_constraints(on_spectra, "on_spectra"),
        default_tolerance(values.dtype) if tol is None else tol * 1.0,
        max_iter,
    )
    plan = ALSPlan(
        components=components,
        sizes=sizes,
        missing=False if pca else missing,
        pca=bool(pca),
        accelerate=bool(accelerate),
        maps=maps,
    )
    creeping = _CREEPING * (tol is None)
    fit, faults = resolve(
        *(values, weights, spectra, concentrations, *settings),
        **plan._asdict(),
        creeping=creeping,
        history=als.history_length(history, max_iter),
        measured=measured,
        other_starts=None if starts == 1 else jax.random.key_data(validation.keys(key, starts - 1)),
    )
    validation.raise_faults(faults)
    if keys is not None:
        problem = fit, values, weights, measured, settings, creeping
        fit = fit._replace(intervals=_intervals(*constant(problem), keys, confidence, plan))
    return fit._replace(history=als.history_so_far(fit.history, fit.iterations))


def _start(
    shape: tuple[int, ...],
    components: int | None,
    spectra: ArrayLike | None,
    concentrations: Any,
) -> tuple[int, Array | None, Array | None]:
    if spectra is not None and concentrations is not None:
        raise ValueError("start from spectra or from concentrations, not both")
    if components is not None:
        components = validation.count(components, "components")
    if spectra is not None:
        spectra = validation.real_array(spectra, "spectra", missing=False)
        components = components or (len(spectra) if spectra.ndim == 2 else 1)
        validation.expect_shape(
            spectra, "spectra", (components, shape[1]), "(components, channels)"
        )
    elif concentrations is not None:
        if is_multiset(concentrations):
            concentrations = assemble(concentrations, "concentrations")[0]
        concentrations = validation.real_array(concentrations, "concentrations", missing=False)
        components = components or (concentrations.shape[1] if concentrations.ndim == 2 else 1)
        wanted = shape[0], components
        validation.expect_shape(concentrations, "concentrations", wanted, "(rows, components)")
    elif components is None:
        raise ValueError("give the number of components, or a start as spectra or concentrations")
    require_rank(components, shape)
    return components, spectra, concentrations


def rules_by_side(
    constraints: Sequence[tuple[Constraint, ...]],
    components: int,
    sizes: Sizes,
    dtype: DTypeLike,
    maps: Maps = (),
) -> list[Rules]:
    return [
        Rules(
            constraints[0],
            Layout(
                name="on_concentrations",
                components=components,
                sizes=sizes[0],
                dtype=dtype,
                maps=maps,
            ),
        ),
        Rules(
            constraints[1],
            Layout(
                name="on_spectra",
                components=components,
                sizes=sizes[1],
                dtype=dtype,
                rows_are_profiles=True,
            ),
        ),
    ]


@compiled("components", "sizes", "missing", "pca", "accelerate", "history", "maps")
def resolve(
    data: Float[Array, "rows channels"],
    weights: Float[Array, "#rows #channels"] | None,
    spectra: Float[Array, "components channels"] | None,
    concentrations: Float[Array, "rows components"] | None,
    on_concentrations: tuple[Constraint, ...],
    on_spectra: tuple[Constraint, ...],
    tol: Array | float,
    max_iter: Array | int,
    *,
    components: int,
    sizes: Sizes,
    missing: bool | None,
    pca: bool = False,
    accelerate: bool = True,
    polish: Array | int = 0,
    creeping: Array | float = 0,
    history: int = 0,
    maps: Maps = (),
    measured: Array | None = None,
    other_starts: Array | None = None,
) -> tuple[MCRFit, Faults]:
    """`mcr_als` on checked arguments, with the contradictions that it found.

    `measured` (rows, 1) leaves whole rows out, at far less cost than `missing` cells have.
    `other_starts` has the data of a random key for each start after the first.
    """
    rules = rules_by_side((on_concentrations, on_spectra), components, sizes, data.dtype, maps)
    stopping = als.Stopping(
        tol=tol,
        max_iter=max_iter,
        accelerate=accelerate,
        polish=polish,
        creeping=creeping,
        history=history,
    )
    if weights is not None:
        data, missing = jnp.where(weights > 0, data, jnp.nan), True
    given = spectra if concentrations is None else concentrations.T
    # The mode that has no start is solved first.
    turn = slice(None) if concentrations is None else slice(None, None, -1)

    def oriented(matrix: PyTree) -> PyTree:
        return matrix if concentrations is None or matrix is None else matrix.T

    data = data if measured is None else jnp.where(measured > 0, data, 0)
    rough = data if missing is False else fill_with_means(data)
    if given is not None:
        second = given.astype(data.dtype)
    else:
        second = (
            images.purest_pixels(rough, components) if maps else pick_purest_rows(data, components)
        )
    seconds = second[None]
    if other_starts is not None:
        others = jax.vmap(random_rows, (None, None, 0))(oriented(rough), components, other_starts)
        seconds = jnp.concatenate([seconds, others])

    def run(filled: Array, seen: Array | None) -> MCRFit:
        w = seen if weights is None or seen is None else seen * weights.astype(data.dtype)
        if measured is not None:
            w = measured if w is None else w * measured
        target = truncate(filled, components) if pca else filled
        turned = oriented(target), oriented(w)

        def one(second: Array) -> tuple[als.Resolution, Array]:
            start = gauge.adapt_start(oriented(rough), [second], rules[turn], reorder=given is None)
            fit = als.alternate(*turned, start, rules[turn], stopping, binary=weights is None)
            if maps and not pca:  # whose residuals would take as much memory again
                return fit, als.final_lack_of_fit(*turned, fit)
            return fit, als.lack_of_fit(filled, w, fit.factors[turn])

        if other_starts is None:
            (fit, lack_of_fit), agreeing = one(second), None
        else:
            fit, lack_of_fit, agreeing = als.best_start(
                *map_samples(one, seconds, shared=data.nbytes)
            )
        fit = fit._replace(factors=fit.factors[turn])
        if given is None and all(rule.neutral for rule in rules):
            fit = fit._replace(factors=gauge.standard_form(fit.factors, rules))
        fit = als.blank_undetermined(fit, seen, rules)
        cells = filled.size if w is None else jnp.sum(w > 0) * (filled.size // w.size)
        rows = (
            fit.factors[0].T
            if measured is None
            else jnp.where(measured > 0, fit.factors[0].T, jnp.nan)
        )
        freedom = jnp.maximum(cells - components * (sum(data.shape) - components), 1)
        noise = lack_of_fit / 100 * length(filled) / jnp.sqrt(freedom.astype(data.dtype))
        return MCRFit(
            concentrations=rows.reshape(*maps[0], -1) if len(maps) == 1 else rows,
            spectra=fit.factors[1],
            lack_of_fit=lack_of_fit,
            iterations=fit.iterations,
            status=fit.status,
            reports=fit.reports,
            _sizes=sizes,
            _constraints=(on_concentrations, on_spectra),
            _noise=noise,
            history=fit.history,
            _maps=maps,
            agreeing_starts=agreeing,
        )

    return with_missing(run, data, missing), all_faults(rules)


@compiled("plan")
def _intervals(
    fit: MCRFit,
    data: Array,
    weights: Array | None,
    measured: Array | None,
    settings: PyTree,
    creeping: float,
    keys: Array,
    confidence: Array,
    plan: ALSPlan,
) -> dict[str, tuple[Array, Array]]:
    """Each refit starts from the fit, so its components keep their order and their rotation."""
    profiles = jnp.nan_to_num(fit.concentrations).reshape(len(data), -1)
    spectra, rules = jnp.nan_to_num(fit.spectra), fit._constraints
    fitted = matmul(profiles, spectra)
    # The fit has taken this share of each cell's noise, by its row and by its channel.
    rows, channels = (jnp.sum(orthonormal(f)[0] ** 2, axis=0) for f in (profiles.T, spectra))
    left = root(jnp.maximum(1 - rows[:, None], 0) * jnp.maximum(1 - channels[None], 0))
    # Few cells tell of any one value, so the residuals are enlarged again as Student's t is.
    cells = jnp.minimum(*(ratio(jnp.sum(h), jnp.sum(h**2)) for h in (rows, channels)))
    normal = ndtri((1 + jnp.asarray(confidence, data.dtype)) / 2)
    residuals = (data - fitted) * ratio(widening(cells, normal), left)
    sides = rules_by_side(rules, plan.components, plan.sizes, data.dtype, plan.maps)
    open_scale = sides[0].leaves_scale() & sides[1].leaves_scale()

    def refit(data: Array) -> dict[str, Array]:
        options = {**plan._asdict(), "creeping": creeping, "measured": measured}
        again = resolve(data, weights, spectra, None, *settings, **options)[0]
        sizes = length(spectra, axis=1), length(jnp.nan_to_num(again.spectra), axis=1)
        scale = jnp.where(open_scale, ratio(*sizes), 1)
        amounts = again.concentrations.reshape(len(data), -1) * ratio(1, scale)[None]
        return {
            "concentrations": amounts.reshape(fit.concentrations.shape),
            "spectra": again.spectra * scale[:, None],
        }

    ends = percentile_intervals(refit, fitted, residuals, keys, confidence, whole_rows=False)
    return {name: (lower, upper) for name, (lower, upper) in ends.items()}
