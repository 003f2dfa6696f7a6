"""Standard addition beside interferents.

    run_i = sample + Σ_a added_ia · S_a + noise_i

The differences run_i − run_0 could serve as standards, but all hold the noise of the run that is
then predicted. Here the runs are mixed so that no noise is shared. Their mean is the sample plus
the mean addition, and their contrasts are standards of the analytes in the sample's own matrix:

    y = predicted(mean run) − mean(added)
    variance = s² / SEN² · (1 / n + (y + mean(added))ᵀ C⁻¹ (y + mean(added)))

C holds the sums of squares and products of the additions about their mean. For one analyte and no
interferent, that is the textbook's extrapolated line and its error.
"""

import math
from collections.abc import Sized
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxchem_kernels.algebra.small import diagonal, inverse
from jaxchem_kernels.algebra.spectral import column_basis
from jaxchem_kernels.compiling import compiled
from jaxchem_kernels.implicit import constant
from jaxchem_kernels.products import einsum, matmul, ratio, root, unit
from numpy.typing import ArrayLike

from ..core import thresholds, validation
from ..core.method import Method, Prediction
from ..core.validation import InterferentCount
from ..methods.pls import UPLS, without_shrinkage
from ..preprocess.steps import Steps, as_steps
from .calibrate import calibrate
from .predict import predict
from .saturation import without_ceiling
from .standards import preprocessed, read_standards


def standard_addition(
    method: Method,
    X: ArrayLike,
    added: ArrayLike,
    *,
    dilution: ArrayLike = 1.0,
    preprocess: Steps = (),
    interferents: InterferentCount = "auto",
) -> Prediction:
    """Quantify one sample from spiked aliquots of it, where its matrix changes the response.

    The runs' peaks must not move against each other. The result is a `Prediction` of one sample.

    Args:
        method: such as `BLLS()`, `UPLS()`, `PARAFAC()` or `MCR()`.
        X: (runs, ...): the sample, and then the aliquots.
        added: (runs, analytes), or (runs,) for one analyte: the concentration that the spike
            gives in each run. The first row is zero.
        dilution: each run's volume over that of the sample in it; one number, or one a run. The
            result is for the undiluted sample.
        preprocess, interferents: as for `calibrate` and `predict`.

    >>> from jaxchem import BLLS
    >>> signal, interferent = np.outer([1.0, 2, 1], [0, 1, 2]), np.outer([0.0, 1, 3], [3, 1, 0])
    >>> runs = [(2 + spike) * signal + interferent for spike in range(4)]
    >>> standard_addition(BLLS(), runs, range(4)).concentrations.round(6).tolist()
    [[2.0]]
    """
    if isinstance(method, Method) and "ph" in method.facts:
        raise ValueError(f"{type(method).__name__} has runs of their own pH, which cannot be mixed")
    added = _checked(added)
    if isinstance(X, Sized) and not hasattr(X, "axes") and len(X) != len(added):
        raise ValueError(f"X has {len(X)} runs, but added has {len(added)} rows")
    measured = read_standards(method, X, added)
    X, saturated = without_ceiling(measured.X)
    context = measured.context._replace(missing=validation.has_nan(X))
    measured = measured._replace(X=X, context=context)
    X, added, _ = preprocessed(method, as_steps(preprocess), measured)[1]
    mixed = _mixed(X, added, _dilutions(dilution, X))
    if isinstance(method, UPLS):  # the contrasts hold the analytes and nothing else
        method = method._replace(center=False, components=method.components or added.shape[1])
    model = calibrate(method, mixed.standards, mixed.levels, shifts=False)
    if isinstance(method, UPLS):
        model = model._replace(fit=without_shrinkage(model.fit))
    of_mean = predict(model, mixed.sample, interferents=interferents)
    counted = None if of_mean.saturated is None else saturated.max(keepdims=True)
    return _less_the_additions(of_mean, mixed.added)._replace(saturated=counted)


def _checked(added: ArrayLike) -> Array:
    added = validation.real_array(added, "added", missing=False)
    added = added[:, None] if added.ndim == 1 else added
    if added.ndim != 2:
        raise ValueError(f"added must be (runs, analytes), but its shape is {added.shape}")
    runs, analytes = added.shape
    if runs < analytes + 2:
        raise ValueError(
            f"standard addition of {analytes} analyte{'s' * (analytes > 1)} needs the sample and "
            f"at least {analytes + 1} additions, so that one checks the others, not {runs - 1}"
        )
    if validation.is_traced(amounts := constant(added)):
        return added
    if np.any(amounts[0]) or np.min(amounts) < 0:
        raise ValueError("added must be zero for the first run, the sample, and nowhere negative")
    if not (spiked := np.any(amounts, axis=0)).all():
        raise ValueError(f"added has no addition of analyte {np.argmin(spiked)}")
    if np.linalg.matrix_rank(amounts / np.max(amounts, axis=0), 1e-3) < analytes:
        raise ValueError(
            "the additions are collinear, so they cannot tell the analytes apart: add them one at "
            "a time, or in ratios that differ"
        )
    return added


def _dilutions(given: ArrayLike, X: Array) -> Array:
    dilution = validation.real_array(given, "dilution", missing=False).astype(X.dtype)
    if dilution.shape not in [(), X.shape[:1]] or (
        not validation.is_traced(dilution) and np.min(dilution) < 1
    ):
        raise ValueError(
            f"dilution must be one factor of at least 1, or one for each of the {len(X)} runs, "
            f"not {given!s}"
        )
    return dilution * np.ones(len(X), X.dtype)


class _Mixed(NamedTuple):
    """Mixtures of the runs, each with the noise of one run."""

    standards: Array  # (runs − 1, ...)
    levels: Array  # (runs − 1, analytes)
    sample: Array  # (1, ...): √runs times the mean
    added: Array  # (runs, analytes), in the undiluted sample


@compiled(brief=True)
def _mixed(X: Array, added: Array, dilution: Array) -> _Mixed:
    """Each analyte gets replicates of one pure standard, which every method can take."""
    (runs, analytes), added = added.shape, added * dilution[:, None]
    cells = X.reshape(runs, -1) * dilution[:, None]
    centred = added - jnp.mean(added, 0, keepdims=True)
    rows = np.arange(runs - 1)[:, None]
    pattern = 1.0 * (rows % analytes == np.arange(analytes)[None])
    pattern = pattern / np.linalg.norm(pattern, axis=0, keepdims=True)
    spare = np.linalg.svd(pattern)[0][:, analytes:]

    to_signals = matmul(inverse(matmul(centred.T, centred)), centred.T)
    design = jnp.column_stack([jnp.ones(runs, X.dtype), centred])
    # What the line leaves is noise, and joins the standards so that the method can learn it.
    complete = column_basis(jnp.pad(design, ((0, 0), (0, runs - analytes - 1))))
    to_noise = complete[:, analytes + 1 :].T
    turn = jnp.asarray(np.hstack([pattern, spare]), X.dtype)
    mixing = matmul(turn, jnp.vstack([unit(to_signals, axis=1), to_noise]))
    return _Mixed(
        standards=matmul(mixing, cells).reshape(runs - 1, *X.shape[1:]),
        levels=turn[:, :analytes] / jnp.sqrt(jnp.sum(to_signals**2, axis=1))[None],
        sample=jnp.sum(cells, axis=0).reshape(1, *X.shape[1:]) / math.sqrt(runs),
        added=added,
    )


@compiled(brief=True)
def _less_the_additions(of_mean: Prediction, added: Array) -> Prediction:
    mean, scale = jnp.mean(added, axis=0, keepdims=True), math.sqrt(len(added))
    covariance = inverse(matmul((added - mean).T, added - mean))
    assert of_mean.std is not None and of_mean.lod is not None
    assert of_mean.analytical_sensitivity is not None
    noise = ratio(1, jnp.nan_to_num(of_mean.analytical_sensitivity))

    def leverage(amounts: Array, covariance: Array) -> Array:
        return einsum("na,ab,nb->n", amounts, covariance, amounts)[:, None]

    # The errors of two analytes' signals are correlated, which pure standards do not show.
    between = leverage(of_mean.concentrations, covariance - jnp.diag(diagonal(covariance)))
    std = root(of_mean.std**2 + jnp.maximum(between, 0) * noise**2) / scale
    blank = root((of_mean.lod / 3.3) ** 2 + leverage(scale * mean, covariance) * noise**2) / scale
    concentrations, core = of_mean.concentrations / scale - mean, of_mean.interferent_core
    return of_mean._replace(
        concentrations=concentrations,
        std=std,
        lod=3.3 * blank,
        loq=10 * blank,
        out_of_range=concentrations > (1 + thresholds.RANGE_MARGIN) * jnp.max(added, 0)[None],
        feasible_range=None
        if of_mean.feasible_range is None
        else of_mean.feasible_range / scale - mean[..., None],
        interferent_core=None if core is None else core / scale,
        species=None,
    )
