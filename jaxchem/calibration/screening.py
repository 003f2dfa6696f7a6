"""The option `outliers`: naming the standards that the others contradict, and dropping them."""

import numpy as np
from jax import Array
from jaxchem_kernels.compiling import compiled
from jaxchem_kernels.implicit import constant
from jaxtyping import PyTree

from ..core import validation
from ..core.method import Context, Method
from ..core.status import Status
from ..uncertainty.outliers import StandardsReport, judge_standards
from .learning import Learned
from .samples import modes
from .standards import Standards


def judged(calibration: Learned, reference_error: Array) -> tuple[StandardsReport, Array]:
    """The verdict on each standard, and the model's status if they are all kept."""
    method, *_, (X, Y, context), fit, status = constant(calibration)
    X = modes(X)
    if type(method)._comparable is not Method._comparable:  # else one program serves all methods
        X = _comparable(method, fit, X, context)
    return judge_standards(X, Y, reference_error, status, not method._additive, context.missing)


@compiled()
def _comparable(method: Method, fit: PyTree, X: Array, context: Context) -> Array:
    return method._comparable(fit, X, context)


def drops(outliers: object) -> bool:
    if not isinstance(outliers, str) or outliers not in ("flag", "drop"):
        raise ValueError(f'outliers must be "flag" or "drop", not {outliers!r}')
    return outliers == "drop"


def kept_standards(report: StandardsReport) -> np.ndarray:
    if validation.is_traced(report.status):
        raise TypeError('outliers="drop" changes array shapes, so under jit or vmap pass "flag"')
    return np.flatnonzero(np.asarray(report.status) != Status.OUTLIER)


def numbered(standards: Standards) -> Standards:
    """Each knows its place among them all, also once some are left out."""
    return standards._replace(context=standards.context._replace(index=np.arange(len(standards.X))))
