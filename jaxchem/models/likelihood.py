"""The likelihood of a hard model, for samplers and optimisers of other libraries."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array
from jaxchem_kernels.algebra.nnls import Limits
from jaxchem_kernels.batching import with_missing
from jaxchem_kernels.compiling import compiled
from numpy.typing import ArrayLike

from ..core import validation
from ..core.meshes import placed
from .fit import absorbing_spectra, experiments
from .model import Parameters, PhysicalModel
from .projection import Measured, project


@placed
def log_likelihood(
    data: ArrayLike,
    model: PhysicalModel | Sequence[PhysicalModel],
    noise: ArrayLike,
    *,
    spectra: ArrayLike | None = None,
) -> Array:
    """log L = −‖data − C S‖² / (2 σ²) − (n − p) log(σ √(2π)), for the model's own parameters.

    S are the best spectra for its profiles C, n counts the measured cells, and p the values of S
    that were fitted. Integrating those out leaves this, up to a constant, so σ is not biased low.

    Args:
        data, model, spectra: as for `fit_hard_model`.
        noise: σ, the standard deviation of a cell. The noise is taken to be white and Gaussian.

    >>> from jaxchem import AcidBase
    >>> model = AcidBase([5.0], ph=[4.0, 5, 6])
    >>> log_likelihood(model.profiles()[:, :1], model, (2 * math.pi) ** -0.5).round(6).tolist() == 0
    True
    """
    values, missing, models, _ = experiments(data, model, {})
    noise = validation.real_array(noise, "noise", missing=False)
    if noise.ndim or (not validation.is_traced(noise) and noise <= 0):
        raise ValueError(f"noise must be one standard deviation above zero, not {noise}")
    given = None if spectra is None else validation.real_array(spectra, "spectra")
    return _log_likelihood(values, models, noise, given, missing)


@compiled("missing")
def _log_likelihood(
    data: Array,
    models: tuple[PhysicalModel, ...],
    noise: Array,
    spectra: Array | None,
    missing: bool | None,
) -> Array:
    held = Parameters(models, ({},) * len(models), data.dtype)
    profiles, noise = held.profiles(held.start), noise.astype(data.dtype)
    limits = Limits(fixed=absorbing_spectra(spectra, models[0], data))

    def of_cells(filled: Array, seen: Array | None) -> Array:
        left = project(profiles, Measured(filled, seen, limits), jnp.zeros(()))
        squares = jnp.sum(left.residuals.values**2)
        return -squares / (2 * noise**2) - left.freedom * jnp.log(noise * math.sqrt(2 * math.pi))

    return with_missing(of_cells, data, missing)
