"""Steps that are fitted on the standards, then applied to any sample."""

import math
from collections.abc import Sequence
from functools import wraps
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxchem_kernels.compiling import compiled
from jaxchem_kernels.implicit import constant
from jaxchem_kernels.products import einsum, epsilon, ratio, root
from numpy.typing import ArrayLike

from ..core import validation
from ..core.frozen import Frozen, static


def _on_floats(method: Any) -> Any:
    """Steps work in their input's precision, which detector counts and lists do not have."""
    return wraps(method)(lambda self, X: method(self, jnp.asarray(validation.floats(X, "X"))))


class Step(Frozen):
    """One step on (samples, ...). To write one, define `apply`, and `fit` if it learns anything."""

    # Whether each cell keeps its own white noise, so that errors need no pass through the step.
    _keeps_noise: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for name in {"fit", "apply"} & vars(cls).keys():
            setattr(cls, name, _on_floats(vars(cls)[name]))

    def fit(self, X: Array) -> Self:
        """This step with whatever it learns from the standards `X`."""
        return self

    def apply(self, X: Array) -> Array:
        """Treat each sample, without regard to the others."""
        raise NotImplementedError(f"{type(self).__name__} must define apply(X)")

    @property
    def _open(self) -> bool:
        """Whether an option that sets array shapes is still to be chosen, by `_settle`."""
        return False

    def _settle(self, X: Array, Y: Array) -> Self:
        return self

    def __call__(self, X: ArrayLike) -> Array:
        """Fit on `X`, which is (samples, ...) or one spectrum, and apply to it."""
        X = jnp.asarray(validation.real_array(X, "X"))
        return self(X[None])[0] if X.ndim == 1 else self.fit(X).apply(X)


Steps = Step | Sequence[Step] | None


def as_steps(given: Steps) -> tuple[Step, ...]:
    steps = tuple(given) if isinstance(given, list | tuple) else () if given is None else (given,)
    for step in steps:
        if not isinstance(step, Step):
            raise TypeError(f"preprocess takes steps such as preprocess.SNV(), not {step!r}")
    return steps


def settle_steps(steps: Sequence[Step], X: Array, Y: Array) -> tuple[Step, ...]:
    """With their open options chosen on the standards, outside `jit`."""
    settled: tuple[Step, ...] = ()
    for step in steps:
        if step._open:
            treated = compiled()(fit_steps)(settled, X)[1] if settled else X
            step = step._settle(*constant((treated, Y)))
        settled += (step,)
    return settled


def fit_steps(steps: Sequence[Step], X: Array) -> tuple[tuple[Step, ...], Array]:
    fitted = []
    for step in steps:
        fitted.append(step.fit(X))
        X = fitted[-1].apply(X)
    return tuple(fitted), X


def apply_steps(steps: Sequence[Step], X: Array) -> Array:
    for step in steps:
        X = step.apply(X)
    return X


def colours_noise(steps: Sequence[Step]) -> bool:
    return not all(step._keeps_noise for step in steps)


class SavitzkyGolay(Step):
    """Smooth or differentiate along `axis` by local polynomials (Anal. Chem. 1964).

    Derivatives are per channel. The ends use the first and last window's polynomial. A cell
    whose window holds a missing cell becomes missing.
    """

    window: int = static()
    order: int = static(default=2)
    derivative: int = static(default=0)
    axis: int = static(default=-1, kw_only=True)

    def __post_init__(self) -> None:
        for name in ("window", "order", "derivative"):
            validation.count(getattr(self, name), name, 0)
        if self.window % 2 == 0 or not self.derivative <= self.order < self.window:
            raise ValueError(
                "SavitzkyGolay needs an odd window and derivative ≤ order < window, not "
                f"window={self.window}, order={self.order}, derivative={self.derivative}"
            )

    def _taps(self) -> np.ndarray:
        """Row i gives the result at position i of a window."""
        half = max(self.window // 2, 1)
        position = (np.arange(self.window) - self.window // 2)[:, None] / half
        powers = np.arange(self.order + 1)
        falling = np.array([math.perm(p, self.derivative) for p in powers])
        derived = falling * position ** np.maximum(powers - self.derivative, 0)
        return derived @ np.linalg.pinv(position**powers) / half**self.derivative

    def apply(self, X: Array) -> Array:
        validation.signal_axis(self.axis, X, "SavitzkyGolay")
        X = jnp.moveaxis(X, self.axis, -1)
        window, half, n = self.window, self.window // 2, X.shape[-1]
        if window > n:
            raise ValueError(f"SavitzkyGolay window {window} is longer than the {n} channels")
        taps = jnp.asarray(self._taps(), X.dtype)
        middle = sum(taps[half, i] * X[..., i : n - window + 1 + i] for i in range(window))
        head = einsum("...w,iw->...i", X[..., :window], taps[:half])
        tail = einsum("...w,iw->...i", X[..., -window:], taps[half + 1 :])
        return jnp.moveaxis(jnp.concatenate([head, jnp.asarray(middle), tail], -1), -1, self.axis)


class SNV(Step):
    """Standard normal variate: each sample to mean 0 and deviation 1. A flat one becomes NaN."""

    def apply(self, X: Array) -> Array:
        seen = ~jnp.isnan(X)
        mean = _sample_mean(X, seen)
        cells = jnp.sum(seen, _signal_axes(X), X.dtype, keepdims=True)
        apart = jnp.where(seen, X - mean, 0)
        deviation = root(_sample_mean(apart**2, seen) * ratio(cells, cells - 1))
        varies = deviation > 4 * epsilon(X) * jnp.abs(mean)
        return jnp.where(seen & varies, ratio(apart, deviation), jnp.nan)


class MSC(Step):
    """Multiplicative signal correction: fit `x = a + b·reference` and return `(x − a) / b`.

    `reference` defaults to the standards' mean. A sample with no positive `b` becomes NaN.
    """

    reference: Any = None

    def __post_init__(self) -> None:
        if self.reference is not None:
            self._set(reference=validation.own_copy(self.reference, "MSC reference"))

    def fit(self, X: Array) -> Self:
        return self if self.reference is not None else self._replace(reference=_mean(X, 0))

    def apply(self, X: Array) -> Array:
        reference = learned(self, self.reference, X)
        shared = ~jnp.isnan(X + reference)
        x_mean, mean = _sample_mean(X, shared), _sample_mean(reference, shared)
        x, reference = jnp.nan_to_num(X - x_mean), jnp.where(shared, reference - mean, 0)
        variance = _sample_mean(reference**2, shared)
        slope = ratio(_sample_mean(x * reference, shared), variance)
        follows = slope * jnp.sqrt(variance) > 4 * epsilon(X) * jnp.abs(x_mean)
        return jnp.where(follows & ~jnp.isnan(X), ratio(x, slope) + mean, jnp.nan)


class Offset(Step):
    """Subtract each sample's minimum, or its mean over the baseline `channels` (start, stop)."""

    channels: tuple[int, int] | None = static(default=None)

    def __post_init__(self) -> None:
        if self.channels is not None:
            if np.shape(self.channels) != (2,):
                raise ValueError(f"Offset channels must be (start, stop), not {self.channels!r}")
            self._set(channels=tuple(validation.count(i, "channels", 0) for i in self.channels))

    def apply(self, X: Array) -> Array:
        if self.channels is None:
            return X - jnp.nanmin(X, _signal_axes(X), keepdims=True)
        if not self.channels[0] < self.channels[1] <= X.shape[-1]:
            raise ValueError(f"Offset channels {self.channels} are no range of the {X.shape[-1]}")
        return X - _mean(X[..., slice(*self.channels)], -1, keepdims=True)


class Center(Step):
    """Subtract the standards' mean."""

    mean: Any = None

    _keeps_noise = True

    def fit(self, X: Array) -> Self:
        return self._replace(mean=_mean(X, 0))

    def apply(self, X: Array) -> Array:
        return X - learned(self, self.mean, X)


class Autoscale(Center):
    """Subtract the standards' mean, and divide each channel by their standard deviation there.

    A channel that does not vary among them is only centred.
    """

    deviation: Any = None

    _keeps_noise = False

    def fit(self, X: Array) -> Self:
        mean, seen = _mean(X, 0), ~jnp.isnan(X)
        squares = jnp.sum(jnp.where(seen, X - mean[None], 0) ** 2, axis=0)
        deviation = root(ratio(squares, jnp.maximum(jnp.sum(seen, 0, X.dtype) - 1, 0)))
        varies = deviation > 4 * epsilon(X) * jnp.abs(mean)
        return self._replace(mean=mean, deviation=jnp.where(varies, deviation, 1))

    def apply(self, X: Array) -> Array:
        scale, centred = learned(self, self.deviation, X), super().apply(X)
        return jnp.where(jnp.isnan(centred), jnp.nan, jnp.nan_to_num(centred) / scale)


def learned(step: Step, value: Array | None, X: Array) -> Array:
    if value is None:
        raise ValueError(f"{type(step).__name__} is not fitted: use step.fit(standards).apply(X)")
    validation.expect_shape(value, f"{type(step).__name__} reference", X.shape[1:], "one sample")
    return jnp.asarray(value, X.dtype)[None]


def _signal_axes(X: Array) -> tuple[int, ...]:
    return tuple(range(1, X.ndim))


def _sample_mean(X: Array, seen: Array) -> Array:
    return _mean(jnp.where(seen, X, jnp.nan), _signal_axes(X), keepdims=True)


def _mean(X: Array, axis: int | tuple[int, ...], keepdims: bool = False) -> Array:
    """`nanmean`, with a gradient where all cells are missing too."""
    seen = ~jnp.isnan(X)
    count = jnp.sum(seen, axis, X.dtype, keepdims=keepdims)
    total = jnp.sum(jnp.where(seen, X, 0), axis, keepdims=keepdims)
    return jnp.where(count > 0, ratio(total, count), jnp.nan)
