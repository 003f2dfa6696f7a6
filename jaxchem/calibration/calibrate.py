"""`calibrate`: read the standards, fit the method, screen them, and keep it all as a model."""

from collections.abc import Sequence
from functools import partial

from numpy.typing import ArrayLike

from ..core import batch_lines, labelled, validation
from ..core.meshes import placed
from ..core.method import Method
from ..core.status import first_of
from ..core.validation import ShiftOption
from ..preprocess.steps import Steps, as_steps
from ..uncertainty import by_gradient
from .learning import learned
from .model import Model
from .samples import modes, with_interferents
from .screening import drops, judged, kept_standards, numbered
from .standards import (
    analyte_names,
    read_standards,
    reference_errors,
)


@placed
def calibrate(
    method: Method,
    X: ArrayLike,
    Y: ArrayLike,
    *,
    preprocess: Steps = (),
    batch: ArrayLike | None = None,
    ph: ArrayLike | None = None,
    pure: ArrayLike | None = None,
    blanks: ArrayLike | None = None,
    reference_error: ArrayLike = 0.0,
    analytes: str | Sequence[str] | None = None,
    shifts: ShiftOption = "auto",
    outliers: str = "flag",
    _internal: tuple[str, float] | None = None,
) -> Model:
    """Fit `method` to standards.

    Args:
        method: such as `MCR(components=3)` or `UPLS()`.
        X: (samples, ...): a spectrum, a matrix or a cube each, with NaN in missing cells. From
            pandas, xarray or `io.read` the model keeps the axes, and checks samples against them.
        Y: (samples, analytes), or (samples,) for one analyte. NaN marks an unknown value.
            If the rows of X and Y both have names, they are paired by those.
        preprocess: steps, fitted here and applied again by `predict`.
        batch: a label for each sample, for methods that correct matrix effects.
        ph: for `Titration`, (samples, rows). X and ph may be lists of runs that differ in length.
        pure: for `MCR`, a run of each component alone: the analytes, then known interferents.
            The standards must hold the analytes only.
        blanks: two or more replicate blanks. Their scatter counts as noise, beside the
            standards' residuals.
        reference_error: the standard deviation of the values in Y; one number, or one an analyte.
        analytes: their names. The default is the column names of Y.
        shifts: "auto" follows peaks that move or widen between runs, and baselines that drift,
            where the data show them, and gives less weight to very noisy channels. False is the
            published procedure.
        outliers: "flag" names, in `model.standards`, each standard that the others contradict.
            "drop" also fits again without them.

    >>> from jaxchem import UPLS, predict
    >>> model = calibrate(UPLS(1), [[1.0, 2], [2, 4], [3, 6]], [1.0, 2, 3])
    >>> predict(model, [[2.5, 5]]).concentrations.round(6).tolist()
    [[2.5]]
    """
    measured = read_standards(method, X, Y, batch=batch, ph=ph, pure=pure, blanks=blanks)
    axes, axis_names, channels = labelled.described(X)
    names = analyte_names(analytes, Y, measured.Y.shape[1])
    reference_error = reference_errors(reference_error, measured.Y)
    learn = partial(learned, method, as_steps(preprocess), shifts, bool(_internal))
    drop = drops(outliers)
    calibration = learn(measured)

    report, status = judged(calibration, reference_error)
    if drop:
        kept, report = kept_standards(report), report._replace(_dropped=True)
        if len(kept) < len(measured.X):
            try:
                calibration = learn(numbered(measured).rows(kept))
            except ValueError as error:
                raise ValueError(f"without the outliers among the standards, {error}") from None
            status = calibration.status

    method, steps, weights, motion, standards, fit, _ = calibration
    fit = fit if validation.is_traced(status) else method._trim(fit)
    errors = None
    if not hasattr(fit, "_precision"):
        context = with_interferents(standards.context, standards.X, 0, 0)
        errors = by_gradient.learn(method, fit, modes(standards.X), standards.Y, context)
        status = first_of(status, errors.status(standards.Y))

    return Model(
        method=method,
        preprocess=steps,
        fit=fit if weights is None else method._rescaled(fit, weights.inverse),
        status=status,
        standards=report,
        sample_shape=measured.X.shape[1:],
        batches=batch_lines.batch_labels(batch),
        analytes=names,
        axes=(None, *axes[1:]) if axes and ph is not None else axes,  # a titration has its own rows
        axis_names=axis_names,
        _channels=channels,
        _missing=standards.context.missing,
        _reference_error=reference_error,
        _by_gradient=errors,
        _weights=weights,
        _motion=motion,
        _internal=_internal,
    )
