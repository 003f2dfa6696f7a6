"""One titration, fitted directly: min ‖x − C(concentrations, pKa) S − L‖ with L of low rank."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxchem_kernels.algebra import lowrank, tucker
from jaxchem_kernels.algebra.small import diagonal, inverse, orthonormal
from jaxchem_kernels.algebra.tucker import Tucker
from jaxchem_kernels.batching import either
from jaxchem_kernels.implicit import constant
from jaxchem_kernels.multilinear.jacobians import Corner
from jaxchem_kernels.multilinear.objective import cost, leading_terms
from jaxchem_kernels.products import einsum, length, lengths, matmul, ratio, root
from jaxchem_kernels.signals.moving import levelled
from jaxchem_kernels.solvers.follow import followed, influence
from jaxchem_kernels.solvers.gauss_newton import Minimum, Quadratic, descend
from jaxtyping import PyTree

from ...core.method import Budget, Context, Prediction
from ...models.acid_base import AcidBase
from ...models.minimum import moved
from ...separation import hidden
from ...separation.assessment import Left, assessed, beside, misfit_error
from ...separation.residual import Noise
from ...uncertainty.errors import Precision

_ENOUGH = 100, 1, 1e-9  # the gain, in variances of the noise, below which each stage ends


class Run(NamedTuple):
    """A sample, and what is known of its analytes. Unused rows and channels are zero.

    Its parameters are each concentration as a share of `range`, then all the pKa values.
    """

    x: Array
    ph: Array
    rows: Array  # 1 where measured
    channels: Array
    cells: Array
    pka: tuple[Array, ...]
    spectra: Array
    range: Array
    drift: Array

    def start(self, shares: Array | float) -> Array:
        return jnp.concatenate([shares * jnp.ones_like(self.range), *self.pka])

    def bounds(self) -> tuple[Array, Array]:
        half_width = jnp.where(jnp.arange(len(self.start(0))) < len(self.pka), jnp.inf, self.drift)
        return self.start(0) - half_width, self.start(0) + half_width

    def model(self, parameters: Array) -> AcidBase:
        edges = np.cumsum([len(self.pka), *map(len, self.pka[:-1])])
        shares, *pka = jnp.split(parameters, edges.tolist())
        return AcidBase(pka, self.ph, shares * self.range, dilution=self.rows)

    def signal(self, parameters: Array) -> Array:
        return matmul(self.model(parameters).profiles(), self.spectra)

    def freedom(self, count: Array) -> Array:
        spent = len(self.start(0)) + count * (jnp.sum(self.rows) + self.channels - count)
        return self.cells - spent


def prepare(
    x: Array,
    ph: Array,
    pka: tuple[Array, ...],
    spectra: Array,
    full_scale: Array,
    drift: Array,
    missing: bool | None,
) -> Run:
    seen = ~jnp.isnan(x + 0 * jnp.sum(spectra, axis=0, keepdims=True))
    rows, channels = jnp.any(seen, axis=1), jnp.any(seen, axis=0)
    if missing is not False:
        x = lowrank.complete(jnp.where(rows[:, None] & channels[None], x, 0))
    spectra = jnp.where(channels[None], spectra, 0)
    return Run(
        x=x,
        ph=jnp.nan_to_num(ph),
        rows=rows.astype(x.dtype),
        channels=jnp.sum(channels, dtype=x.dtype),
        cells=jnp.sum(seen, dtype=x.dtype),
        pka=pka,
        spectra=spectra,
        range=full_scale,
        drift=jnp.asarray(drift, x.dtype),
    )


def direct_fit(
    run: Run, noise: Noise, precision: Precision, whiten: Array, context: Context
) -> Prediction:
    """`whiten` turns the standards' profiles into orthonormal ones."""
    analytes, most = len(run.pka), max(context.ranks)
    held, noise = constant((run, noise))
    best, terms, left = _search(held, noise, most, context.auto)
    parameters, curvature = best.x, best.at.curvature
    # An absent analyte's pKa is loose without making its concentration so.
    prior = (jnp.arange(len(parameters)) >= analytes) * (noise.typical / (held.drift + 1e-6)) ** 2
    noise_gain = root(diagonal(inverse(curvature + jnp.diag(prior)))[:analytes])
    assert precision.noise_gain is not None
    usual = precision.noise_gain / run.range
    chosen = assessed(noise, left, length(held.x), noise_gain, usual, context.auto)
    residual = held.x - held.signal(parameters) - tucker.compose(*terms)
    scale, interferent_terms = ratio(1, jnp.sqrt(diagonal(curvature))), terms if most else None
    if interferent_terms is not None:
        parameters, interferent_terms = _uncompressed(
            held, parameters, interferent_terms, left.interferents
        )
    inputs = parameters, scale, run
    parameters, model, residual = followed(
        _signal, (parameters, interferent_terms, residual), run.x, None, inputs
    )
    core, profiles = (
        (None, None) if interferent_terms is None else tucker.principal_axes(interferent_terms)
    )
    budget = None
    if context._errors:
        signals, budget = _budget(run, parameters, model, precision, whiten)
        misfit = misfit_error(budget.noise_gain, chosen.open)
        if context.auto and noise.smooth is not None:
            arrays = constant((residual[None], signals, budget.influence))
            smooth, *parts = map(jax.vmap(hidden.smooth_part), arrays)
            of_signals, estimators = (rows.reshape(len(rows), -1) for rows in parts)
            span = orthonormal(of_signals)[0]
            level = jnp.maximum(chosen.deviation, noise.typical)
            faint = hidden.faint_bias(
                smooth[0], span, estimators, noise.smooth, level, left.uncounted
            )
            misfit = root(misfit**2 + faint**2)
            if most > 1:
                conjugate = _conjugate_bias(*constant((run, signals, model, residual)))
                misfit = root(misfit**2 + (left.interferents == 1) * conjugate**2)
        budget = budget._replace(misfit=misfit)
    return Prediction(
        parameters[:analytes] * run.range,
        chosen.deviation * ratio(length(residual), constant(length(residual))),
        chosen.status,
        interferents=left.interferents,
        trial_residuals=chosen.trials,
        interferent_profiles=profiles,
        interferent_core=core,
        pka=parameters[analytes:],
        _budget=budget,
        _residuals=residual if context._residuals else None,
        _evidence=chosen.evidence,
    )


def _uncompressed(run: Run, parameters: Array, model: Tucker, count: Array) -> tuple[Array, Tucker]:
    """One Gauss-Newton step on all channels, since the search saw only the leading directions."""
    rest, (lower, upper) = run.x - run.signal(parameters), run.bounds()
    rows, energies, columns = leading_terms(rest, len(model.core))
    kept = (jnp.arange(len(energies)) < count).astype(rest.dtype)
    model = tucker.Tucker(
        jnp.diag(kept * root(energies)), (rows * kept[None], columns * kept[None])
    )
    free = jnp.diag((lower < parameters) & (parameters < upper)).astype(rest.dtype)
    signals = einsum("rcp,pq->qrc", jax.jacfwd(run.signal)(parameters), free)
    gradient = influence(signals, None, model, free, None)
    step = einsum("prc,rc->p", gradient, rest - tucker.compose(*model))
    step = jnp.where(jnp.max(jnp.abs(step)) < 1e-3, step, 0)  # else there is no minimum to refine
    return jnp.clip(parameters + step, lower, upper), model


def _signal(step: Array, solution: PyTree) -> tuple[Array, Array, float]:
    parameters, scale, run = solution
    parameters = moved(parameters, scale * step, *run.bounds())
    return parameters, run.signal(parameters), 0


def _budget(
    run: Run, parameters: Array, model: Tucker | None, precision: Precision, whiten: Array
) -> tuple[Array, Budget]:
    """With the signal's Jacobian. A pKa that may drift counts as unknown, even on its bound."""
    analytes, (lower, upper) = len(run.pka), run.bounds()
    signals = jnp.moveaxis(jax.jacfwd(run.signal)(parameters), -1, 0)
    signals *= (lower < upper)[:, None, None]
    readout = run.range[:, None] * jnp.eye(analytes, len(signals), dtype=signals.dtype)
    gradient = influence(signals, None, model, readout, None)
    noise_gain, alone = lengths(gradient), lengths(signals[:analytes])
    position = precision.position((parameters[:analytes] * run.range)[None])[0]
    # The standards' noise acts only through the spectra.
    through = einsum("st,rt,arc->asc", whiten, run.model(parameters).profiles(), gradient)
    inherited = ratio(
        jnp.sum(through**2, axis=(1, 2)), noise_gain**2 * jnp.sum(position**2, axis=1)
    )
    return signals, Budget(
        noise_gain=noise_gain,
        alone=run.range / alone,
        misfit=0 * noise_gain,
        influence=gradient,
        position=position,
        extra=None,
        inherited=inherited,
    )


def _conjugate_bias(run: Run, signals: Array, model: Any, residual: Array) -> Array:
    """How far each result would move if a lone interferent had a conjugate, too faint to count.

    The two would add up to a constant, so that profile is given a spectrum too.
    """
    profiles = orthonormal(jnp.stack([model.bases[0][:, 0], run.rows]))[0].T
    both = tucker.Tucker(model.core[:2, :2], (profiles, model.bases[1][:, :2]))
    readout = run.range[:, None] * jnp.eye(len(run.pka), len(signals), dtype=signals.dtype)
    return einsum("arc,rc->a", influence(signals, None, both, readout, None), residual)


class _Search(NamedTuple):
    tried: Array  # starts
    best: Minimum


def _search(run: Run, noise: Noise, most: int, auto: bool) -> tuple[Minimum, tucker.Tucker, Left]:
    """The least cost of the residual, with the interferents as its terms beyond the edge."""
    analytes, total, bounds = len(run.pka), jnp.sum(run.x**2), run.bounds()
    is_pka = jnp.arange(len(bounds[0])) >= analytes
    # Only the analytes' spectra and the strongest other directions matter, so fit in those.
    analyte_basis = orthonormal(run.spectra)[0]
    outside = run.x - matmul(matmul(run.x, analyte_basis.T), analyte_basis)
    blind = leading_terms(outside, most + 2).rows
    basis = orthonormal(jnp.concatenate([analyte_basis, matmul(blind.T, outside)]))[0]
    small, spectra = matmul(run.x, basis.T), matmul(run.spectra, basis.T)
    freedoms = jax.vmap(run.freedom)(jnp.arange(most + 1, dtype=total.dtype))
    inside = jnp.sum(run.rows) * len(run.spectra)
    foreign = beside(noise, outside, freedoms - inside, length(run.x - outside), auto)
    blind *= (jnp.arange(most + 2) < foreign.interferents)[None]

    def residual(parameters: Array) -> Array:
        return small - matmul(run.model(parameters).profiles(), spectra)

    def minimise(start: Array) -> Minimum:
        """In three stages, since from afar L could take the analyte's place and let it run off.

        With L's profiles held at the blind ones and pKa fixed, the problem is linear. Then pKa
        is let go, and then L.
        """

        def stage(start: Array, number: Array) -> tuple[Array, Minimum]:
            free, held = number == 2, blind * (number < 2)

            def evaluate(parameters: Array, _: None) -> Quadratic:
                jacobian, rest = jax.jacfwd(lambda x: (residual(x),) * 2, has_aux=True)(parameters)
                arrays = levelled(
                    jnp.concatenate([rest[None], -jnp.moveaxis(jacobian, -1, 0)]), held.T
                )
                edge = jnp.where(free, foreign.edge * auto, 2 * jnp.sum(rest**2))
                return cost(arrays[0], Corner(arrays[1:]), (most, most), edge, None)

            low, high = (jnp.where((number == 0) & is_pka, start, bound) for bound in bounds)
            enough = jnp.array(_ENOUGH, total.dtype)[number] * noise.typical**2
            best = descend(
                evaluate, start, (low, high), total, lambda *_: enough, max_iter=200, damping=0.1
            )
            return best.x, best

        return jax.tree.map(lambda x: x[-1], lax.scan(stage, start, jnp.arange(3))[1])

    starts = jnp.stack([run.start(1) + shift * run.drift * is_pka for shift in (0, -0.6, 0.6)])
    minimise, ignored = jax.jit(minimise), jnp.sum((run.x - matmul(small, basis)) ** 2)

    def next_start(search: _Search) -> _Search:
        trial = minimise(starts[search.tried])
        better = (search.tried == 0) | (trial.at.loss < search.best.at.loss * (1 - 1e-6))
        return _Search(search.tried + 1, either(better, trial, search.best))

    def going(search: _Search) -> Array:
        terms = search.best.at.details
        at_noise = terms.left + ignored <= noise.most_in(
            jnp.maximum(freedoms[foreign.interferents], 1)
        )
        done = (search.tried > 0) & at_noise & (terms.ranks[0] <= foreign.interferents)
        return (search.tried < len(starts)) & ~done

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(minimise, starts[0]))
    best = lax.while_loop(going, next_start, _Search(jnp.zeros((), jnp.int32), blank)).best
    terms = best.at.details
    sizes, (rows, columns) = terms.model
    left = foreign._replace(
        interferents=terms.ranks[0] if auto else jnp.int32(most),
        squares=terms.left + ignored,
        plain_squares=jnp.sum(residual(best.x) ** 2) + ignored,
        energies=terms.energies,
        uncounted=terms.uncounted,
        freedoms=freedoms,
        converged=best.converged,
    )
    return best, tucker.Tucker(sizes, (rows, matmul(basis.T, columns))), left
