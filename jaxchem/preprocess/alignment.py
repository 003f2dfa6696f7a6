"""Aligning chromatograms: traces (samples, points), or GC×GC images (samples, first, second)."""

import warnings
from functools import partial
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxchem_kernels.batching import map_samples
from jaxchem_kernels.compiling import compiled
from jaxchem_kernels.implicit import constant
from jaxchem_kernels.products import einsum, length, matmul, median, unit
from jaxchem_kernels.signals.resample import resample, tents
from numpy.typing import ArrayLike

from ..core import validation
from ..core.frozen import Frozen, static
from ..core.validation import Counts
from . import register
from .steps import Step

_FIRST_DIMENSION = 2  # modulations, where `max_shift` is one number
# A shift beyond `max_shift` is believed from this cosine with the reference, if it beats every
# shift within by this factor. A lone peak of another compound matches anywhere, but poorly.
_ALIKE, _CLEARLY_BETTER = 0.6, 1.15


class Shifts(Frozen):
    """How much later than the reference each sample elutes, in points."""

    shape: tuple[int, ...] = static()
    _fields: register.Field
    _places: Array
    _widths: Array

    @property
    def values(self) -> Array:
        """At every point, as (samples, points), or (samples, 2, first, second) for images."""
        shifts = map_samples(lambda field: jnp.stack(self._at(field, edges=False)), self._fields)
        return shifts[:, 0, :, 0] if len(self.shape) == 1 else shifts

    @property
    def matched(self) -> Array:
        """How many of the reference's peaks each sample clearly has. 0 means failure."""
        return jnp.sum(self._fields.weights > 0, axis=1)

    def _at(self, field: register.Field, *, edges: bool) -> tuple[Array, Array]:
        """Along each axis, at the points or at the edges before them."""
        (rows, columns), dtype = _plane(self.shape), field.knots.dtype
        along, across = _knots(self.shape, field.knots.shape[1] - 1, dtype)
        row, column = jnp.arange(rows, dtype=dtype), jnp.arange(columns, dtype=dtype)
        first = jnp.arange(rows + edges, dtype=dtype) - edges / 2
        at_knots = matmul(tents(first, along), _gentle(field.knots[0], along[1]))
        slow = matmul(at_knots, tents(column, across).T)
        local = partial(register.local_shifts, field, self._places, self._widths)
        if len(self.shape) == 1:
            return (slow + local(first, column),) * 2
        # The last tenth of a modulation leads to the next one's shift, so the seam loses no area.
        at_knots = matmul(tents(row, along), field.knots[1])
        following = jnp.concatenate([at_knots[1:, :1], at_knots[-1:, :1]])
        last = following + jnp.clip(at_knots[:, 2:] - following, -0.08 * columns, 0.08 * columns)
        at_knots, column = jnp.hstack([at_knots[:, :2], last, following]), column - edges / 2
        fast = matmul(at_knots, tents(column, jnp.append(across, columns)).T)
        inside = jnp.clip(jnp.minimum(column, columns - column) / (4 * self._widths[1]), 0, 1)
        return slow, fast + inside[None] * local(row, column)

    def apply(self, X: ArrayLike) -> Array:
        """Undo the shifts in the same runs. `X` may have further axes, such as wavelengths."""
        X, wanted = validation.real_array(X, "X"), (len(self._fields.knots), *self.shape)
        if X.shape[: len(wanted)] != wanted:
            raise ValueError(f"X must begin with the shape of the runs, {wanted}, not {X.shape}")
        return _undo(self, X)


def find_shifts(
    X: ArrayLike, reference: ArrayLike, max_shift: Counts = 25, *, segments: int = 8
) -> Shifts:
    """The shifts that `align` would undo, to inspect or to apply to other data."""
    X, reference = validation.real_array(X, "X"), validation.real_array(reference, "reference")
    if reference.ndim not in (1, 2) or X.shape[1:] != reference.shape:
        raise ValueError(
            "X must be (samples, points) or (samples, first, second), and reference one such "
            f"sample, but their shapes are {X.shape} and {reference.shape}"
        )
    given = validation.counts(max_shift, "max_shift", 0)
    if isinstance(given, int):
        given = (min(_FIRST_DIMENSION, given), given)[-reference.ndim :]
    segments = validation.count(segments, "segments")
    if len(given) != reference.ndim or any(
        2 * g >= n for g, n in zip(given, reference.shape, strict=True)
    ):
        raise ValueError(
            f"max_shift={max_shift} must be a number or one an axis, and less than half of a "
            f"sample's shape {reference.shape}"
        )
    if 2 * segments > len(reference):
        raise ValueError(f"{segments} segments are too many for a run of {len(reference)}")
    X, reference = constant((X, reference.astype(X.dtype)))
    if not (validation.is_traced(X) or validation.is_traced(reference)):
        _warn_of_drift(np.asarray(X), np.asarray(reference), given)
    return _find(X, reference, (*given, 0)[:2], segments)


def _warn_of_drift(X: np.ndarray, reference: np.ndarray, max_shift: tuple[int, ...]) -> None:
    """Where a run matches the reference far better at a shift beyond `max_shift` than within it."""
    axes, padded = tuple(range(reference.ndim)), [2 * size for size in reference.shape]

    def waves(run: np.ndarray) -> np.ndarray:
        # Roots, so that many peaks count for more than the highest.
        above = np.nan_to_num(run - np.nanmedian(run, axis=0, keepdims=True))
        heights = np.sqrt(np.maximum(above - 0.02 * above.max(), 0))
        return np.fft.rfftn(heights / (np.linalg.norm(heights) or 1), padded, axes)

    lags = np.meshgrid(*(np.fft.fftfreq(size, 1 / size) for size in padded), indexing="ij")
    within = np.all(
        [np.abs(lag) <= most for lag, most in zip(lags, max_shift, strict=True)], axis=0
    )
    template, drifts = waves(reference).conj(), {}
    for sample in np.flatnonzero(~np.isnan(X).reshape(len(X), -1).all(axis=1)).tolist():
        likeness = np.fft.irfftn(waves(X[sample]) * template, padded, axes)
        if likeness.max() > max(_CLEARLY_BETTER * likeness[within].max(), _ALIKE):
            drifts[sample] = tuple(int(lag.flat[likeness.argmax()]) for lag in lags)
    if drifts:
        sample, drift = next(iter(drifts.items()))
        warnings.warn(
            f"{len(drifts)} of {len(X)} runs drift beyond max_shift, and stay unaligned. Run "
            f"{sample} is about {' and '.join(map(str, drift))} points late: raise max_shift",
            stacklevel=2,
        )


def align(
    X: ArrayLike, reference: ArrayLike, max_shift: Counts = 25, *, segments: int = 8
) -> Array:
    """`X` with its peaks moved onto those of `reference`, to a fraction of a point, keeping areas.

    Args:
        X: traces (samples, points) or GC×GC images (samples, first, second).
        reference: one such sample. Peaks that it lacks move with their neighbours.
        max_shift: in points. For images, a pair, or the second dimension's limit with up to 2
            modulations in the first. Outside `jit`, a run that drifts further gets a warning.
        segments: straight pieces that make up the drift along the run.
    """
    return find_shifts(X, reference, max_shift, segments=segments).apply(X)


class Align(Step):
    """`align` as a step. The default reference holds the peaks of all the standards."""

    reference: Any = None
    max_shift: Any = static(default=25)
    segments: int = static(default=8, kw_only=True)

    _keeps_noise = True

    def __post_init__(self) -> None:
        self._set(max_shift=validation.counts(self.max_shift, "max_shift", 0))
        if self.reference is not None:
            self._set(reference=validation.own_copy(self.reference, "reference"))

    def fit(self, X: Array) -> Self:
        if self.reference is not None:
            return self
        flat = jnp.nan_to_num(X).reshape(len(X), -1)
        sizes = length(flat, axis=1)
        likeness = matmul(unit(flat, axis=1), jnp.sum(unit(flat, axis=1), axis=0))
        aligned = self._replace(reference=X[jnp.argmax(likeness)]).apply(X)
        # Each run counts alike, but a blank must not magnify its noise.
        weights = 1 / jnp.maximum(sizes, median(sizes) / 3)
        return self._replace(reference=einsum("n,n...->...", weights, jnp.nan_to_num(aligned)))

    def apply(self, X: Array) -> Array:
        if self.reference is None:
            raise ValueError("Align is not fitted: use step.fit(standards).apply(X)")
        return align(X, self.reference, self.max_shift, segments=self.segments)


def _plane(shape: tuple[int, ...]) -> tuple[int, int]:
    return shape[0], shape[1] if len(shape) > 1 else 1


def _knots(shape: tuple[int, ...], segments: int, dtype: DTypeLike) -> tuple[Array, Array]:
    rows, columns = _plane(shape)
    across = jnp.linspace(0, 0.9 * columns, 3 if columns > 1 else 1, dtype=dtype)
    return jnp.linspace(0, rows - 1, segments + 1, dtype=dtype), across


@compiled("max_shift", "segments")
def _find(X: Array, reference: Array, max_shift: Any, segments: int) -> Shifts:
    plane, knots = _plane(reference.shape), _knots(reference.shape, segments, X.dtype)
    half = (max(max_shift[0], 12), 0) if reference.ndim == 1 else (3, max(max_shift[1], 8))

    def level(x: Array) -> Array:
        return register.without_ridges(jnp.where(jnp.isnan(x), jnp.nanmin(x), x).reshape(plane))

    marks = register.landmarks(level(reference), half)
    fields = map_samples(lambda x: register.shift_field(level(x), marks, max_shift, knots), X)
    return Shifts(
        shape=reference.shape,
        _fields=fields,
        _places=marks.places.astype(X.dtype),
        _widths=marks.widths,
    )


def _gentle(knots: Array, spacing: Array) -> Array:
    """Peaks must keep their order, so no piece of the run stretches or shrinks by over half."""
    steps = jnp.clip(jnp.diff(knots, axis=0), -spacing / 2, spacing / 2)
    return jnp.cumsum(jnp.concatenate([knots[:1], steps]), axis=0)


@compiled()
def _undo(shifts: Shifts, X: Array) -> Array:
    shifts, (rows, columns) = validation.in_precision(shifts, X.dtype), _plane(shifts.shape)

    def one(x: Array, field: register.Field) -> Array:
        slow, fast = shifts._at(field, edges=True)
        moved = resample(x.reshape(rows, columns, -1), jnp.arange(rows + 1)[:, None], slow)
        if len(shifts.shape) == 2:  # the second dimension moves along the unfolded trace
            offsets = jnp.append(fast.ravel(), fast[-1, -1])
            moved = resample(moved.reshape(rows * columns, -1), jnp.arange(len(offsets)), offsets)
        return moved.reshape(x.shape)

    return map_samples(one, X, shifts._fields)
