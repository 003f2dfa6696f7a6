"""Any method as a scikit-learn estimator. It needs the `sklearn` extra."""

import dataclasses
import warnings
from typing import Any, Self

import numpy as np

from .calibration.calibrate import calibrate
from .calibration.predict import predict
from .core.method import Method
from .core.status import describe
from .methods.pls import UPLS

try:
    from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
    from sklearn.utils.validation import check_is_fitted
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("jaxchem.sklearn needs scikit-learn: install it") from error

__all__ = ["Calibrator"]


class Calibrator(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """`calibrate` and `predict`, for `Pipeline` and `GridSearchCV`.

    The method's own options are parameters too, such as `method__components`.

    Args:
        method: by default `UPLS()`.
        preprocess, interferents: as for `calibrate` and `predict`.
        sample_shape: folds each row of X into a matrix or a cube, since other steps need a table.
    """

    def __init__(
        self,
        method: Method | None = None,
        *,
        preprocess: Any = (),
        interferents: Any = "auto",
        sample_shape: tuple[int, ...] | None = None,
    ) -> None:
        self.method, self.preprocess = method, preprocess
        self.interferents, self.sample_shape = interferents, sample_shape

    def _method(self) -> Any:
        return UPLS() if self.method is None else self.method

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        options = vars(self._method()) if deep and isinstance(self._method(), Method) else {}
        return {**super().get_params(deep), **{f"method__{k}": v for k, v in options.items()}}

    def set_params(self, **parameters: Any) -> Self:
        nested = [name for name in parameters if name.startswith("method__")]
        changes = {name.removeprefix("method__"): parameters.pop(name) for name in nested}
        super().set_params(**parameters)
        if changes:
            self.method = dataclasses.replace(self._method(), **changes)
        return self

    def _folded(self, X: Any) -> Any:
        return X if self.sample_shape is None else np.reshape(X, (len(X), *self.sample_shape))

    def fit(self, X: Any, y: Any, **facts: Any) -> Self:
        """`facts`, such as `batch`, go to `calibrate`. The result is `model_`."""
        self.model_ = calibrate(
            self._method(), self._folded(X), y, preprocess=self.preprocess, **facts
        )
        self.n_features_in_, self._flat = np.shape(X)[1], np.ndim(y) == 1
        return self

    def predict(self, X: Any, return_std: bool = False, **facts: Any) -> Any:
        """The concentrations. A bare array has no status, so a flag gives a warning."""
        check_is_fitted(self)
        options = {"interferents": self.interferents, "uncertainty": return_std, **facts}
        found = predict(self.model_, self._folded(X), **options)
        if np.any(found.status):
            warnings.warn(f"some predictions are flagged: {describe(found.status)}", stacklevel=2)
        results = [np.array(a) for a in (found.concentrations, found.std)[: 1 + return_std]]
        results = [a[:, 0] if self._flat else a for a in results]
        return tuple(results) if return_std else results[0]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.three_d_array = True
        return tags
