"""The protocol that every calibration method follows."""

from typing import Any, ClassVar, Self

from jax import Array

from .._frozen import Frozen, static


class Context(Frozen):
    """What a method is told about the samples, besides their signals."""

    batch: Array | None = None  # (samples, batches): whether each sample is in each batch
    missing: bool | None = static(
        default=None
    )  # whether a cell is NaN; None where that is not known


class Prediction(Frozen):
    """The result of `predict`."""

    concentrations: Array  # (samples, analytes)
    residual: Array  # (samples,) the deviation of what the model leaves, in signal units
    status: Array  # (samples,)


class Method(Frozen):
    """A way to calibrate. To write one, define `fit` and `predict` with `jax.numpy`."""

    facts: ClassVar[tuple[str, ...]] = ()
    """The arguments about samples that the method takes, such as "batch"."""

    # Additive models describe the signal itself, so a subtracted mean would break them.
    _additive: ClassVar[bool] = False

    def fit(self, X: Array, Y: Array, context: Context) -> Any:
        """Learn any pytree from the standards. Its `status`, if it has one, is the model's."""
        raise NotImplementedError(f"{type(self).__name__} must define fit(X, Y, context)")

    def predict(self, fit: Any, X: Array, context: Context) -> Prediction:
        """Predict each sample of `X`, without regard to the others."""
        raise NotImplementedError(f"{type(self).__name__} must define predict(fit, X, context)")

    def _settle(self, X: Array, Y: Array, context: Context) -> Self:
        """Check the standards and fill in the options that set array shapes, outside `jit`."""
        return self
