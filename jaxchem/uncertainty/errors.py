"""Standard errors and figures of merit for any method (Olivieri, Chem. Rev. 2014).

    variance = (1 + h) (s_x² / SEN² + scatter²) + h s_y² + misfit²

SEN is 1 / ‖∂ŷ/∂x‖, h the leverage, s_x the noise and s_y the error of the references. `scatter`
is what the standards stray by beyond those two, and `misfit` what the model leaves open.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxchem_kernels import draws
from jaxchem_kernels.algebra.lowrank import fill_with_means
from jaxchem_kernels.algebra.small import diagonal, orthonormal, solve
from jaxchem_kernels.batching import map_samples
from jaxchem_kernels.compiling import compiled
from jaxchem_kernels.implicit import constant
from jaxchem_kernels.products import einsum, length, matmul, ratio, root
from jaxchem_kernels.student import widening

from ..core import thresholds
from ..core.method import Budget, Prediction
from ..preprocess.steps import Step, apply_steps
from .pattern import Pattern, RelativeVariances, relative_variances

_PROBED_CELLS = 8000
# A known bias enters `std` at this share, so that ±1.96 std holds 91 to 97 % whatever its size.
_BIAS_AS_DEVIATION = 0.75


class Precision(NamedTuple):
    """What the standards show of the errors. Each has one entry an analyte."""

    noise: Array  # in their signals, after preprocessing
    noise_gain: Array | None  # how far a unit of that noise moves a standard's result
    scatter: Array  # of their results about the references
    freedom: Array
    whiten: Array  # (analytes, terms, terms): the leverage of terms t is ‖whiten · t‖²
    unit: Array  # (analytes, terms): what a unit of the analyte adds to whiten · t
    squares: Array  # of the references
    lowest: Array
    highest: Array
    slope_leverage: Array | None  # of references at unit concentration, if they set only a slope
    pattern: Pattern | None  # of the noise; None if it is taken as white

    def by_slope(self, together: bool) -> "Precision":
        """For multilinear models. `together` says that the terms begin with all the references."""
        return self._replace(
            slope_leverage=diagonal(jnp.sum(self.whiten**2, axis=1)[:, : len(self.whiten)])
            if together
            else 1 / self.squares
        )

    def position(self, terms: Array) -> Array:
        """(samples, analytes, terms), for `terms` (samples, terms) or one such for each analyte."""
        terms = jnp.broadcast_to(terms, (len(self.whiten), *terms.shape[-2:]))
        return einsum("aij,anj->nai", self.whiten, terms)


def per_unit(terms: Array, y: Array, Y: Array, intercept: bool) -> Array:
    """What a unit of the analyte `y` adds to `terms` (samples, terms), with the rest of Y held."""
    references = fill_with_means(jnp.column_stack([y, Y]))
    references -= intercept * jnp.mean(references, axis=0, keepdims=True)
    references = jnp.where(jnp.isnan(y)[:, None], 0, references)
    return solve(matmul(references.T, references), matmul(references.T, terms))[0]


def precision(
    terms: Array,
    Y: Array,
    noise: Array,
    noise_gain: Array | None,
    scatter: Array,
    spent: Array | int,
    intercept: bool,
    pattern: Pattern | None,
) -> Precision:
    """`terms` describe each standard, as for `position`. The fit `spent` that many parameters."""
    referenced = ~jnp.isnan(Y)
    terms = jnp.broadcast_to(jnp.nan_to_num(terms), (Y.shape[1], *terms.shape[-2:]))
    whiten = jax.vmap(lambda analyte_terms, use: orthonormal(analyte_terms.T * use[None])[1])(
        terms, referenced.T
    )
    count, values = jnp.sum(referenced, axis=0).astype(Y.dtype), jnp.where(referenced, Y, 0)
    unit = jax.vmap(lambda analyte_terms, y: per_unit(analyte_terms, y, Y, intercept))(terms, Y.T)
    low, high = (end(constant(Y), axis=0) for end in (jnp.nanmin, jnp.nanmax))
    return Precision(
        noise=jnp.broadcast_to(noise, count.shape),
        noise_gain=noise_gain,
        scatter=scatter,
        freedom=jnp.maximum(count - spent, 0).astype(Y.dtype),
        whiten=whiten,
        unit=einsum("aij,aj->ai", whiten, unit),
        squares=jnp.sum(values**2, axis=0),
        lowest=low if intercept else jnp.minimum(low, 0),
        highest=high if intercept else jnp.maximum(high, 0),
        slope_leverage=None,
        pattern=pattern,
    )


def out_of_range(standards_errors: Precision, concentrations: Array) -> Array:
    margin = thresholds.RANGE_MARGIN * (standards_errors.highest - standards_errors.lowest)
    return (concentrations < (standards_errors.lowest - margin)[None]) | (
        concentrations > (standards_errors.highest + margin)[None]
    )


@compiled("count")
def treated_noise(steps: Sequence[Step], raw: Array, count: int) -> Array:
    """`count` draws of unit white noise on the first sample, as the steps leave them."""
    raw = jnp.repeat(raw[:1], count, axis=0)
    white = draws.normal(jax.random.key(0), raw.shape, raw.dtype)
    treated, noise = jax.jvp(partial(apply_steps, steps), (raw,), (white,))
    return jnp.where(jnp.isnan(treated), jnp.nan, noise)


def through_steps(
    steps: Sequence[Step], raw: Array, influence: Array, used: Array | None
) -> tuple[Array, Array]:
    """‖∂ŷ/∂x‖ in the signal as measured, and by how much the steps magnify its white noise."""
    count = min(max(_PROBED_CELLS // raw[0].size, 1), 128)

    def one(x: Array, influence: Array) -> tuple[Array, Array]:
        treated, pull = jax.vjp(lambda x: apply_steps(steps, x[None]).ravel(), x)
        gradients = jnp.where(jnp.isnan(treated)[None], 0, influence.reshape(len(influence), -1))
        pulled = jax.vmap(pull)(gradients)[0].reshape(len(influence), -1)
        noise = treated_noise(*constant((steps, x[None])), count).reshape(count, -1)
        return length(pulled, axis=1), jnp.sqrt(jnp.mean(jnp.nanvar(noise, axis=1)))

    return map_samples(one, raw, influence, used=used)


def _believed(pattern: Pattern, white: Array | float) -> Array:
    """The colour that the residuals show, unless `white` noise through the steps explains it.

    Both are in deviations. The latter is exact, and is known for each sample.
    """
    shown, colour_deviation = pattern.colour[None], pattern.colour_deviation[None]
    apart = jnp.abs(jnp.log(ratio(shown, white**2))) > thresholds.COLOURED * colour_deviation
    # An estimate from few waves is widened as Student's t would be.
    return jnp.where(
        apart & (shown > 0), root(shown * (1 + jnp.minimum(colour_deviation, 1) ** 2)), white
    )


def with_figures(
    prediction: Prediction,
    budget: Budget,
    standards_errors: Precision,
    reference_error: Array,
    raw: tuple[Array, Array] | None,
    X: Array,
    used: Array | None,
) -> Prediction:
    """`raw` is the result of `through_steps`, where they change the noise. That grows with `X`."""
    pattern, cells = standards_errors.pattern, X[0].size
    standards_errors = jax.tree.map(lambda values: values[None], standards_errors)
    noise_gain, gain = (budget.noise_gain, 1) if raw is None else (raw[0], raw[1][:, None])
    # A derivative or a filter correlates the noise, which then counts more or less than white.
    colour = 1 if raw is None else ratio(noise_gain, gain * budget.noise_gain)
    variance, in_standards = (
        RelativeVariances(*[jnp.ones_like(noise_gain)] * 3),
        standards_errors.noise,
    )
    if pattern is not None:
        variance = relative_variances(pattern, X, prediction.concentrations, used)
        in_standards *= jnp.sqrt(pattern.in_standards)[None]
        colour = _believed(pattern, colour)
    residual, usual = (
        prediction.residual[:, None],
        standards_errors.noise * variance.mean**0.5,
    )
    noise = jnp.where(residual > usual * (1 + (2 / cells) ** 0.5), residual, usual)
    blank_gain, blank_misfit = budget.of_blank or (budget.noise_gain, budget.misfit)
    test = noise * jnp.sqrt(ratio(variance.result, variance.mean)) * budget.noise_gain * colour
    of_blank = noise * jnp.sqrt(ratio(variance.blank, variance.mean)) * blank_gain * colour
    usual_gain = standards_errors.noise_gain
    alone = in_standards * (budget.noise_gain if usual_gain is None else usual_gain) * colour
    reference = reference_error[None] ** 2
    # Scatter counts beyond one deviation of its own estimate; else chance would only ever add.
    allowance = 1 + jnp.sqrt(2 / jnp.maximum(standards_errors.freedom, 1))
    scatter = jnp.maximum(standards_errors.scatter**2 - allowance * (alone**2 + reference), 0)
    scatter *= widening(jnp.where(standards_errors.freedom > 0, standards_errors.freedom, 2)) ** 2
    inherited = 1 if budget.inherited is None else budget.inherited

    unknown = (noise == 0) & (
        standards_errors.freedom == 0
    )  # nothing was left over to show any error

    def deviation(position: Array, result: Array | float, gain: Array, own: Array) -> Array:
        """`own` is the variance that is the sample's own."""
        leverage = jnp.sum(position**2, axis=2) + (0 if budget.extra is None else budget.extra)
        labels = reference * (
            leverage
            if standards_errors.slope_leverage is None
            else standards_errors.slope_leverage * result**2
        )
        calibration = (
            leverage * (inherited * (in_standards * gain * colour) ** 2 + scatter) + labels
        )
        return jnp.where(unknown, jnp.nan, root(own + scatter + calibration))

    def bias(position: Array) -> Array:
        return jnp.sum(position * (0 if budget.shrinkage is None else budget.shrinkage), axis=2)

    own = test**2 + budget.misfit**2 + (_BIAS_AS_DEVIATION * bias(budget.position)) ** 2
    at_zero = budget.position - prediction.concentrations[..., None] * standards_errors.unit
    # A blank's bias moves all its results, so the decision limit lies that much higher.
    too_high = jnp.abs(bias(at_zero) if budget.too_high is None else budget.too_high)
    blank = deviation(at_zero, 0, blank_gain, of_blank**2 + blank_misfit**2) + too_high / 1.65
    return prediction._replace(
        std=deviation(budget.position, prediction.concentrations, budget.noise_gain, own),
        sensitivity=1 / noise_gain,
        analytical_sensitivity=jnp.where(noise == 0, jnp.nan, ratio(1, test)),
        selectivity=jnp.minimum(budget.alone / budget.noise_gain, 1),
        lod=3.3 * blank,
        loq=10 * blank,
    )
