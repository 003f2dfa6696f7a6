"""Any method as a scikit-learn estimator. It needs the `sklearn` extra."""

import dataclasses
import inspect
import math
import traceback
import warnings
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import issparse

from .calibration.calibrate import calibrate
from .calibration.predict import predict
from .core import labelled, validation
from .core.method import Method
from .core.status import describe
from .core.validation import InterferentCount
from .methods.pls import UPLS
from .preprocess.steps import Steps

try:
    from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
    from sklearn.metrics import r2_score
    from sklearn.utils.validation import check_array, check_is_fitted
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("jaxchem.sklearn needs scikit-learn: install it") from error

__all__ = ["Calibrator"]


class _CannotScore(BaseException):
    """No `Exception`, since a search scores those as NaN and goes on to name a winner."""


def _requests(verb: Callable[..., object], *own: str) -> dict[str, bool]:
    """The verb's keywords, for metadata routing, but for those that the estimator sets."""
    parameters = inspect.signature(verb).parameters.values()
    keywords = (one.name for one in parameters if one.kind == one.KEYWORD_ONLY)
    return {name: True for name in keywords if name not in own and not name.startswith("_")}


def _in_model_selection() -> bool:
    callers = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(None))
    return any(name.startswith("sklearn.model_selection") for name in callers)


def _check_array(X: ArrayLike) -> None:
    """Refuses in scikit-learn's words, and converts nothing: labels must reach the verbs."""
    if isinstance(X, np.ndarray) or issparse(X):
        check_array(X, dtype=None, allow_nd=True, ensure_all_finite=False, input_name="X")


class Calibrator(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """`calibrate` and `predict`, for `Pipeline` and `GridSearchCV`.

    The method's own options are parameters too, such as `method__components`. With metadata
    routing on, `batch`, `ph` and the verbs' other keywords are requested by default.

    Args:
        method: by default `UPLS()`.
        preprocess, interferents: as for `calibrate` and `predict`.
        sample_shape: folds each row of X into a matrix or a cube, since other steps need a table.
    """

    __metadata_request__fit = _requests(calibrate, "preprocess")
    __metadata_request__predict = _requests(predict, "interferents", "uncertainty")
    __metadata_request__score = __metadata_request__predict

    def __init__(
        self,
        method: Method | None = None,
        *,
        preprocess: Steps = (),
        interferents: InterferentCount = "auto",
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

    def fit(self, X: ArrayLike, y: ArrayLike, **facts: Any) -> Self:
        """`facts`, such as `batch`, go to `calibrate`. The result is `model_`."""
        if y is None:
            raise ValueError("Calibrator requires y to be passed, but the target y is None")
        _check_array(X)
        try:
            self.model_ = calibrate(
                self._method(), self._folded(X), y, preprocess=self.preprocess, **facts
            )
        except ValueError as error:
            if isinstance(X, np.ndarray) and len(X) == 1:  # enough for some methods
                raise ValueError(f"X holds one sample: {error}") from None
            raise
        shape = self.model_.sample_shape
        self.n_features_in_ = shape[0] if self.sample_shape is None else math.prod(shape)
        self._flat = np.asarray(y).ndim == 1
        return self

    def _check_samples(self, X: Any, facts: dict[str, Any]) -> None:
        _check_array(X)
        # Labelled columns are matched by name, and titrations may differ in length.
        if isinstance(X, np.ndarray) and X.ndim == 2 and X.shape[1] != self.n_features_in_:
            if self.sample_shape is not None or len(self.model_.sample_shape) == 1:
                raise ValueError(
                    f"X has {X.shape[1]} features, but Calibrator is expecting "
                    f"{self.n_features_in_} features as input"
                )
        needed = {"batch": bool(self.model_.batches), "ph": "ph" in self.model_.method.facts}
        for name in needed:
            if needed[name] and facts.get(name) is None and _in_model_selection():
                raise _CannotScore(
                    f"the held-out samples came without {name}. scikit-learn hands it on only "
                    "after sklearn.set_config(enable_metadata_routing=True), and only to the "
                    "default score, so leave out scoring=. For other figures, or for the "
                    "predictions, use jaxchem.cross_validate"
                )

    def predict(self, X: Any, return_std: bool = False, **facts: Any) -> Any:
        """The concentrations. A bare array has no status, so a flag gives a warning."""
        check_is_fitted(self)
        self._check_samples(X, facts)
        options = {"interferents": self.interferents, "uncertainty": return_std, **facts}
        prediction = predict(self.model_, self._folded(X), **options)
        if np.any(prediction.status):
            warnings.warn(
                f"some predictions are flagged: {describe(prediction.status)}", stacklevel=2
            )
        results = [
            np.array(a) for a in (prediction.concentrations, prediction.std)[: 1 + return_std]
        ]
        results = [a[:, 0] if self._flat else a for a in results]
        return tuple(results) if return_std else results[0]

    def score(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None, **facts: Any
    ) -> float:
        """R² on the known values, averaged over the analytes. `facts` go to `predict`."""
        estimated = self.predict(X, **facts)
        true = np.asarray(validation.real_array(labelled.by_rows(X, y, "y"), "y"))
        true, estimated = (values.reshape(len(values), -1) for values in (true, estimated))
        if true.shape != estimated.shape:
            raise ValueError(f"y must be (samples, analytes) = {estimated.shape}, not {true.shape}")
        scores = []
        for column, predicted in zip(true.T, estimated.T, strict=True):
            if (known := ~np.isnan(column)).any():
                weights = None if sample_weight is None else np.asarray(sample_weight)[known]
                scores.append(r2_score(column[known], predicted[known], sample_weight=weights))
        if not scores:
            raise ValueError("y holds no known value to score against")
        return float(np.mean(scores))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.three_d_array = True
        return tags
