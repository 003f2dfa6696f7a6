"""The errors of a method that has no closed forms, such as a user's own, by autodiff."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxchem_kernels.compiling import compiled
from jaxchem_kernels.products import length, median, ratio
from jaxtyping import PyTree

from ..core.method import Budget, Context, Method, Prediction
from ..core.status import Status, first_of
from ..separation.linear import least_squares
from .errors import Precision, precision
from .quality import calibration_error, is_tolerable


class GradientErrors(NamedTuple):
    precision: Precision
    alone: Array  # (analytes,) 1 / the norm of each analyte's signal at unit concentration

    @compiled(brief=True)
    def status(self, Y: Array) -> Array:
        """As for the built-in methods, the standards must be predicted well."""
        return first_of((~is_tolerable(self.precision.scatter, Y), Status.UNCALIBRATED))


@compiled()
def learn(method: Method, fit: PyTree, X: Array, Y: Array, context: Context) -> GradientErrors:
    """From predicting the standards, taken as a linear calibration with an intercept."""
    prediction, flat = method.predict(fit, X, context), X.reshape(len(X), -1)
    terms, spent = _terms(jnp.where(jnp.isnan(Y), prediction.concentrations, Y)), Y.shape[1] + 1
    signals = least_squares(terms.T, flat.T, context.missing)[0][:, :-1]
    noise = median(prediction.residual)
    if flat.shape[1] > 2:  # a method may report no residual
        rough = median(jnp.abs(jnp.diff(flat, 2)), skip_nan=True) / (0.6745 * 6**0.5)
        noise = jnp.where(noise > 0, noise, rough)
    scatter = calibration_error(prediction.concentrations, Y, spent)
    errors = precision(terms, Y, noise, None, scatter, spent, True, None)
    return GradientErrors(errors, ratio(1, length(signals, axis=0)))


def predict(
    method: Method, fit: PyTree, errors: GradientErrors, X: Array, context: Context
) -> Prediction:
    def run(X: Array) -> tuple[Array, Prediction]:
        prediction = method.predict(fit, X, context)
        # Samples do not affect each other, so one gradient of the sum serves them all.
        return jnp.sum(prediction.concentrations, axis=0), prediction

    gradients, prediction = jax.jacrev(run, has_aux=True)(X)
    gradients = jnp.where(jnp.isnan(X)[:, None], 0, gradients.swapaxes(0, 1))
    noise_gain = length(gradients.reshape(*gradients.shape[:2], -1), axis=2)
    position = errors.precision.position(_terms(prediction.concentrations))
    alone = jnp.broadcast_to(errors.alone[None], noise_gain.shape)
    return prediction._replace(
        _budget=Budget(
            noise_gain=noise_gain,
            alone=alone,
            misfit=0 * noise_gain,
            influence=gradients,
            position=position,
        )
    )


def _terms(concentrations: Array) -> Array:
    return jnp.pad(concentrations, ((0, 0), (0, 1)), constant_values=1)
