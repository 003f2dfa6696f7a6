"""Standards as users pass them: checked, preprocessed, and put at rest."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxchem_kernels.compiling import compiled
from jaxchem_kernels.implicit import constant
from numpy.typing import ArrayLike

from ..core import batch_lines, labelled, validation
from ..core.method import Compounds, Context, Method
from ..preprocess.steps import Center, Step, apply_steps, colours_noise, fit_steps, settle_steps
from ..preprocess.windows import Crop, Windows
from ..separation.moving import motion
from ..uncertainty.levels import Weights, noise_weights
from .samples import like_standards, modes, read_samples, require_fact


class Standards(NamedTuple):
    X: Array  # (standards, ...)
    Y: Array  # (standards, analytes)
    context: Context

    def rows(self, index: Array | np.ndarray) -> "Standards":
        """Some of them, beside the same pure runs and blanks."""
        shared = {"pure": self.context.pure, "blanks": self.context.blanks}
        own = self._replace(context=self.context._replace(pure=None, blanks=None))
        X, Y, context = jax.tree.map(lambda values: values[index], own)
        return Standards(X, Y, context._replace(**shared))


def read_standards(
    method: Method,
    X: ArrayLike,
    Y: ArrayLike,
    *,
    batch: ArrayLike | None = None,
    ph: ArrayLike | None = None,
    pure: ArrayLike | None = None,
    blanks: ArrayLike | None = None,
) -> Standards:
    if not isinstance(method, Method):
        raise TypeError(f"method must be one such as MCR() or UPLS(), not {method!r}")
    Y, batch, ph = (labelled.by_rows(X, *pair) for pair in ((Y, "Y"), (batch, "batch"), (ph, "ph")))
    axes, names, channels = labelled.described(X)
    X = labelled.like(X, axes if ph is None else axes[-1:], names, channels)
    batches = batch_lines.batch_labels(batch)
    (X, context), Y = read_samples(method, X, batch, ph, batches), validation.real_array(Y, "Y")
    Y = Y[:, None] if Y.ndim == 1 else Y
    if X.ndim < 2 or Y.ndim != 2 or len(X) != len(Y):
        raise ValueError(
            "X must be (samples, ...) and Y (samples, analytes), for the same samples, but their "
            f"shapes are {X.shape} and {Y.shape}"
        )
    references = constant(Y)
    if (
        not validation.is_traced(references)
        and not (held := np.nan_to_num(references).any(0)).all()
    ):
        raise ValueError(f"Y has no standard that holds analyte {np.argmin(held)}")
    if batch is not None:
        batch_lines.require_standards(references, context.batch, batches)
    if pure is not None:
        require_fact(method, "pure")
        pure, missing = validation.inspected(pure, "pure")
        like_standards(pure, "pure", X.shape[1:], method)
        missing = None if None in (missing, context.missing) else missing or context.missing
        context = context._replace(pure=pure.astype(X.dtype), missing=missing)
    if blanks is not None:
        blanks = validation.real_array(blanks, "blanks")
        validation.expect_shape(blanks, "blanks", (len(blanks), *X.shape[1:]), "(replicates, ...)")
        if len(blanks) < 2:
            raise ValueError("blanks needs at least two replicates, whose scatter is the noise")
        context = context._replace(blanks=blanks.astype(X.dtype))
    return Standards(X, Y.astype(X.dtype), context)


def preprocessed(
    method: Method, steps: tuple[Step, ...], standards: Standards
) -> tuple[tuple[Step, ...], Standards]:
    """The steps as fitted, and the standards, pure runs and blanks after them."""
    if method._additive and any(isinstance(step, Center) for step in steps):
        raise ValueError(
            f"{type(method).__name__} models the signal itself, so it cannot follow "
            "preprocess.Center or Autoscale"
        )
    X, Y, context = standards
    if steps:
        steps, (X, _, context) = treated(settle_steps(steps, X, Y), standards)
        runs = [runs for runs in (X, context.pure) if runs is not None]
        gaps = [validation.inspected(own, "X after preprocessing")[1] for own in runs]
        context = context._replace(missing=None if None in gaps else any(gaps))
    if context.missing and (empty := np.isnan(constant(X)).reshape(len(X), -1).all(axis=1)).any():
        after = " after preprocessing" if steps else ""
        raise ValueError(f"standard {np.argmax(empty)} has no measured cell{after}: leave it out")
    return steps, Standards(X, Y, context)


@compiled()
def treated(steps: tuple[Step, ...], standards: Standards) -> tuple[tuple[Step, ...], Standards]:
    """As `preprocessed`, for steps that are settled, and without checks."""
    (X, Y, context), pure, blanks = standards, standards.context.pure, standards.context.blanks
    steps, X = fit_steps(steps, X if pure is None else jnp.concatenate([X, pure]))
    X, pure = (X, None) if pure is None else (X[: len(Y)], X[len(Y) :])
    blanks = None if blanks is None else apply_steps(steps, blanks)
    return steps, Standards(X, Y, context._replace(pure=pure, blanks=blanks))


def weights_for(method: Method, steps: tuple[Step, ...], standards: Standards) -> Weights | None:
    """For preprocessed standards whose noise is plainly uneven.

    They choose the program, so traced standards get none. Nor do those whose noise is not each
    cell's own, or that have gaps.
    """
    X = constant(modes(standards.X))
    if X.ndim < 3 or validation.is_traced(X) or standards.context.missing or colours_noise(steps):
        return None
    return noise_weights(np.asarray(X), method._weighable(X.ndim - 1))


def with_weights(standards: Standards, weights: Weights | None) -> Standards:
    if weights is None:
        return standards
    X, Y, context = standards
    blanks = None if context.blanks is None else weights.on_samples(context.blanks)
    return Standards(weights.on_samples(X), Y, context._replace(blanks=blanks))


def to_follow(
    method: Method, steps: tuple[Step, ...], standards: Standards, internal: bool = False
) -> Compounds | None:
    """The peaks that may move in preprocessed standards; None if there are none to follow."""
    analytes, shape = standards.Y.shape[1], modes(standards.X).shape[1:]
    compounds = method._compounds(analytes)
    if internal:
        compounds = (compounds or Compounds((1,) * analytes, unlisted=0))._replace(internal=True)
    windows = {sum(step._lengths): step._lengths for step in steps if isinstance(step, Crop)}
    is_trace = any(isinstance(step, Windows) for step in steps) and shape[0] in windows
    if compounds is None or not (len(shape) > 1 or is_trace or internal):
        return None
    return compounds._replace(windows=tuple(windows.get(size, (size,)) for size in shape))


def at_rest(
    compounds: Compounds | None, standards: Standards
) -> tuple[motion.Motion | None, Standards]:
    """How the standards' peaks move, and the standards without that."""
    if compounds is None:
        return None, standards
    X, Y, context = standards
    blanks = None if context.blanks is None else modes(context.blanks)
    movement, still, blanks = motion.learn(modes(X), Y, blanks, compounds, context.missing)
    if compounds.internal and (movement is None or movement.status != 0):
        raise ValueError(
            "the internal standard's signal cannot be told from the analytes' in these standards: "
            "add a run of it alone, or more levels"
        )
    return movement, Standards(still.reshape(X.shape), Y, context._replace(blanks=blanks))


def analyte_names(given: str | Sequence[str] | None, Y: ArrayLike, count: int) -> tuple[str, ...]:
    names = labelled.analyte_names(Y) if given is None else tuple(np.atleast_1d(given).tolist())
    if names and len(names) != count:
        raise ValueError(f"analytes has {len(names)} names for the {count} columns of Y")
    return names


def reference_errors(given: ArrayLike, Y: Array) -> Array:
    error = validation.real_array(given, "reference_error", missing=False).astype(Y.dtype)
    if error.shape not in [(), Y.shape[1:]] or (
        not validation.is_traced(error) and np.min(error) < 0
    ):
        raise ValueError(
            f"reference_error must be one deviation, zero or more, or one for each of the "
            f"{Y.shape[1]} analytes, not {given!s}"
        )
    return error * np.ones(Y.shape[1], Y.dtype)


def with_species(method: Method, standards: Standards) -> Method:
    return method._with_species(*constant((modes(standards.X), standards.Y, standards.context)))


def settled(method: Method, standards: Standards) -> Method:
    """With the counts that set array shapes chosen, outside `jit`."""
    return method._settle(*constant((modes(standards.X), standards.Y, standards.context)))
