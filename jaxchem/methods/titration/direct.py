"""One titration, fitted directly: min ‖x − C(concentrations, pKa) S − L‖ with L of low rank."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxchem_kernels.algebra import tucker
from jaxchem_kernels.algebra.small import diagonal, inverse, orthonormal
from jaxchem_kernels.algebra.tucker import Tucker
from jaxchem_kernels.batching import either
from jaxchem_kernels.implicit import constant
from jaxchem_kernels.multilinear.jacobians import Corner
from jaxchem_kernels.multilinear.objective import cost, leading_terms
from jaxchem_kernels.products import einsum, length, lengths, matmul, ratio, root
from jaxchem_kernels.solvers.follow import followed, influence
from jaxchem_kernels.solvers.gauss_newton import Minimum, Quadratic, descend
from jaxtyping import PyTree

from ...core.method import Budget, Context, Prediction
from ...models.minimum import moved
from ...separation.assessment import ResidualSquares, assessed, fit_outside, misfit_error
from ...separation.moving.elution import levelled
from ...separation.residual import Noise
from ...separation.rivals.weights import spread
from ...uncertainty.errors import Precision
from .acids import BesideAnAcid, one_acid, one_more_acid
from .run import Run

_ENOUGH = 100, 1, 1e-9  # the gain, in variances of the noise, below which each stage ends


def direct_fit(
    run: Run, noise: Noise, precision: Precision, whiten: Array, context: Context
) -> Prediction:
    """`whiten` turns the standards' profiles into orthonormal ones."""
    analytes, most = len(run.pka), max(context.ranks)
    held = constant(run)
    best, terms, left = _search(held, constant(noise), most, context.auto)
    parameters, curvature = best.x, best.at.curvature
    if most:
        parameters, terms = _uncompressed(held, parameters, terms, left.interferents)
    # The last parameter is the pKa of an unknown acid, if that is the explanation.
    beside, doubt = BesideAnAcid(run, jnp.asarray(False)), 0 * held.range
    parameters, curvature = jnp.pad(parameters, (0, 1)), jnp.pad(curvature, (0, 1))
    model = terms if most else None
    if context.auto and most > 1:
        acid = one_acid(held, constant(noise), left)
        taken, doubt = acid.taken, acid.taken * acid.doubt
        beside = BesideAnAcid(run._replace(drift=run.drift * (acid.drifts | ~taken)), taken)
        none = jax.tree.map(jnp.zeros_like, terms)
        parameters, curvature, left, terms, model = either(
            taken,
            (acid.parameters, acid.curvature, acid.left, acid.terms, none),
            (parameters, curvature, left, terms, terms),
        )
    # An absent analyte's pKa is loose without making its concentration so.
    prior = (noise.typical / (constant(beside.run.drift) + 1e-6)) ** 2
    prior *= jnp.arange(len(parameters)) >= analytes
    prior = prior.at[-1].set(noise.typical**2)
    noise_gain = root(diagonal(inverse(curvature + jnp.diag(prior)))[:analytes])
    assert precision.noise_gain is not None
    usual = precision.noise_gain / run.range
    residual = held.x - constant(beside).signal(parameters)
    residual -= 0 if model is None else tucker.compose(*model)
    inputs = parameters, ratio(1, jnp.sqrt(diagonal(curvature))), beside
    parameters, model, residual = followed(
        _signal, (parameters, model, residual), run.x, None, inputs
    )
    left = left.following(residual)
    chosen = assessed(noise, left, length(run.x), noise_gain, usual, context.auto)
    terms = terms if model is None else either(beside.present, terms, model)
    if context.auto and most:
        level, fit = jnp.maximum(chosen.deviation, noise.typical), (parameters, terms, residual)
        rivals = one_more_acid(beside, *fit, left.cutoff, prior, noise, level)
        doubt = root(doubt**2 + spread(rivals) ** 2)
    chosen = chosen.with_rivals(doubt)

    core, profiles = tucker.principal_axes(constant(terms)) if most else (None, None)
    budget = None
    if context._errors:
        budget = _budget(beside, parameters, model, precision, whiten)
        misfit = misfit_error(budget.noise_gain, chosen.open)
        budget = budget._replace(misfit=root(misfit**2 + (doubt * run.range) ** 2))
    return Prediction(
        parameters[:analytes] * run.range,
        chosen.deviation,
        chosen.status,
        interferents=left.interferents,
        trial_residuals=constant(chosen.trials),
        interferent_profiles=profiles,
        interferent_core=core,
        pka=parameters[analytes:-1],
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
    signals = einsum("prc,pq->qrc", _jacobian(run, parameters), free)
    gradient = influence(signals, None, model, free, None)
    step = einsum("prc,rc->p", gradient, rest - tucker.compose(*model))
    step = jnp.where(jnp.max(jnp.abs(step)) < 1e-3, step, 0)  # else there is no minimum to refine
    return jnp.clip(parameters + step, lower, upper), model


def _signal(step: Array, solution: PyTree) -> tuple[Array, Array, float]:
    parameters, scale, beside = solution
    parameters = moved(parameters, scale * step, *beside.bounds())
    return parameters, beside.signal(parameters), 0


def _budget(
    beside: BesideAnAcid,
    parameters: Array,
    model: Tucker | None,
    precision: Precision,
    whiten: Array,
) -> Budget:
    """A pKa that may drift counts as unknown, even on its bound."""
    run, signals, parameters = beside.run, beside.jacobian(parameters), parameters[:-1]
    analytes = len(run.pka)
    readout = run.range[:, None] * jnp.eye(analytes, len(signals), dtype=signals.dtype)
    gradient = influence(signals, None, model, readout, None)
    noise_gain, alone = lengths(gradient), lengths(_jacobian(run, parameters)[:analytes])
    position = precision.position((parameters[:analytes] * run.range)[None])[0]
    # The standards' noise acts only through the spectra.
    through = einsum("st,rt,arc->asc", whiten, run.model(parameters).profiles(), gradient)
    inherited = ratio(
        jnp.sum(through**2, axis=(1, 2)), noise_gain**2 * jnp.sum(position**2, axis=1)
    )
    return Budget(
        noise_gain=noise_gain,
        alone=run.range / alone,
        misfit=0 * noise_gain,
        influence=gradient,
        position=position,
        extra=None,
        inherited=inherited,
    )


def _jacobian(run: Run, parameters: Array) -> Array:
    return jnp.moveaxis(jax.jacfwd(run.signal)(parameters), -1, 0)


class _Search(NamedTuple):
    tried: Array  # starts
    best: Minimum


def _search(
    run: Run, noise: Noise, most: int, auto: bool
) -> tuple[Minimum, tucker.Tucker, ResidualSquares]:
    """The least cost of the residual, with the interferents as its terms beyond the cutoff."""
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
    foreign = fit_outside(noise, outside, freedoms - inside, length(run.x - outside), auto)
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
                cutoff = jnp.where(free, foreign.cutoff * auto, 2 * jnp.sum(rest**2))
                return cost(arrays[0], Corner(arrays[1:]), (most, most), cutoff, None)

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
