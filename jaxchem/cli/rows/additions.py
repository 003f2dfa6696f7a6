"""Rows of the role `addition`: spiked aliquots of the sample whose name they bear."""

from typing import NamedTuple, cast

import jax
import numpy as np
from jax import Array
from jaxchem_kernels.student import widening

from ...calibration.addition import standard_addition
from ...calibration.model import Model
from ...calibration.predict import predict
from ...core.method import Method, Prediction
from ...core.thresholds import COVERAGE
from ...core.validation import InterferentCount
from ...io.sheet import Sheet

_LEAST_EFFECT = 0.02  # a slope nearer to the standards' than this share matters to no one
_BY_ANALYTE = (
    *("concentrations", "std", "sensitivity", "analytical_sensitivity", "selectivity"),
    *("lod", "loq", "out_of_range", "analyte_status"),
)


class Line(NamedTuple):
    """One analyte in one sample. Amounts are those in the undiluted sample."""

    sample: str
    analyte: str
    added: np.ndarray
    read: np.ndarray  # from each run, by the external standards
    intercept: float
    slope: float
    slope_std: float
    concentration: float = np.nan  # by standard addition

    @property
    def differs(self) -> bool:
        return abs(self.slope - 1) > max(COVERAGE * self.slope_std, _LEAST_EFFECT)


def series_of(sheet: Sheet) -> dict[int, np.ndarray]:
    """By the row of each spiked sample: that row, its replicates and its additions."""
    names, samples = np.array(sheet.names), sheet.having("test", "unknown")
    additions, series = sheet.having("addition"), {}
    for name in dict.fromkeys(names[additions].tolist()):
        if not (own := samples[names[samples] == name]).size:
            raise ValueError(
                f'the additions to "{name}" have no sample: give them the name of the row that was '
                "spiked, whose role is unknown or test"
            )
        series[int(own[0])] = np.concatenate([own, additions[names[additions] == name]])
        if problem := next(filter(None, (sheet.problems[row] for row in series[own[0]])), ""):
            raise ValueError(f'a run of the additions to "{name}" cannot be read: {problem}')
    if sheet._dilutions is not None:
        others = np.setdiff1d(
            np.flatnonzero(sheet._dilutions != 1), np.concatenate([*series.values()])
        )
        if others.size:
            raise ValueError(
                f'"{names[others[0]]}" has a dilution but no additions: that column is only for '
                "samples that are spiked"
            )
    return series


def by_addition(
    sheet: Sheet,
    model: Model,
    rows: np.ndarray,
    interferents: InterferentCount,
    external: Prediction,
) -> tuple[Prediction, list[Line]]:
    """The `external` prediction of a sample, with the results of the analytes that were added."""
    assert sheet._dilutions is not None
    name, X, dilution = sheet.names[rows[0]], sheet.X.values[rows], sheet._dilutions[rows]
    added = np.nan_to_num(sheet.Y[rows]) * np.isin(rows, sheet.having("addition"))[:, None]
    spiked = np.flatnonzero(added.any(axis=0))
    if model._internal or model.batches or sheet.analytes != model.analytes:
        raise ValueError(
            "additions need the analytes of the standards in the same columns, and go with no "
            "batch and no internal standard"
        )
    options = {"dilution": dilution, "preprocess": model.preprocess, "interferents": interferents}
    try:
        method = _for_analytes(model.method, spiked, len(sheet.analytes))
        own = jax.device_get(standard_addition(method, X, added[:, spiked], **options))
    except ValueError as error:
        raise ValueError(f'in the additions to "{name}", {error}') from None

    runs = jax.device_get(predict(model, X, interferents=interferents))
    added, lines = added[:, spiked] * dilution[:, None], []
    for place, analyte in enumerate(spiked):
        read = runs.concentrations[:, analyte] * dilution
        line = _line(name, sheet.analytes[analyte], added, place, read)
        lines.append(line._replace(concentration=float(own.concentrations[0, place])))
    return _merged(external, own, spiked, dilution[0]), lines


def _for_analytes(method: Method, spiked: np.ndarray, analytes: int) -> Method:
    """Additions hold only the analytes that were added, so the method counts components anew."""
    if hasattr(method, "components"):
        method = method._replace(components=None)
    if (species := getattr(method, "species", None)) is not None:
        species = np.broadcast_to(species, analytes)[spiked]
        method = method._replace(species=tuple(species.tolist()))
    return method


def _line(sample: str, analyte: str, added: np.ndarray, place: int, read: np.ndarray) -> Line:
    """Against one analyte's additions, with what those of the others do to it taken off."""
    design = np.column_stack([np.ones(len(added)), added])
    inverse, freedom = np.linalg.pinv(design), len(design) - design.shape[1]
    intercept, *slopes = coefficients = inverse @ read
    left = read - design @ coefficients
    variance = left @ left / freedom * float(widening(np.float64(freedom))) ** 2
    return Line(
        sample=sample,
        analyte=analyte,
        added=added[:, place],
        read=intercept + slopes[place] * added[:, place] + left,
        intercept=intercept,
        slope=slopes[place],
        slope_std=variance**0.5 * np.linalg.norm(inverse[place + 1]),
    )


def _merged(
    external: Prediction, own: Prediction, spiked: np.ndarray, dilution: float
) -> Prediction:
    """An analyte that was not added keeps its result, as in the undiluted sample."""

    def merged(of_all: Array | None, of_spiked: Array | None) -> Array:
        values = np.array(of_all)
        values[:, spiked] = of_spiked
        return cast(Array, values)  # a prediction on the host holds NumPy's arrays

    undiluted = {
        name: getattr(external, name) * dilution for name in ("concentrations", "std", "lod", "loq")
    }
    external = external._replace(**undiluted)
    fields = {name: merged(getattr(external, name), getattr(own, name)) for name in _BY_ANALYTE}
    assert own._evidence is not None and external._evidence is not None
    evidence = own._evidence._replace(
        error_bound=merged(external._evidence.error_bound, own._evidence.error_bound),
        calibration=merged(external._evidence.calibration, own._evidence.calibration),
    )
    status = fields["analyte_status"].max(axis=1)
    return external._replace(**fields, status=status, residual=own.residual, _evidence=evidence)
