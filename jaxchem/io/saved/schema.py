"""The records of a saved model: each kind's name and fields in the file, and what holds them here.

The names in the file are fixed. A class or an attribute may be renamed or moved by editing this
table alone. Only a change of what is stored needs a new format, and a step in `migrations`.
"""

import dataclasses
from typing import NamedTuple

from ... import methods, preprocess
from ...calibration import model
from ...core.method import Method
from ...methods import blls, parafac, pls
from ...methods.mcr import matrices, spectra
from ...methods.mcr.options import MCROptions
from ...methods.titration import method as titration
from ...models import acid_base, equilibrium, kinetics
from ...models.mechanisms import mass_action
from ...models.model import Free, PhysicalModel
from ...preprocess import fluorescence
from ...resolve.constraints import base, correlation, hard, linear, shapes
from ...resolve.mcr import MCRFit
from ...resolve.parafac import ParafacFit
from ...separation import calibrated, residual
from ...separation.moving import motion, standards
from ...uncertainty import by_gradient, errors, levels, outliers, pattern

VERSION = 4


class Record(NamedTuple):
    cls: type
    attributes: dict[str, str]  # by the field's name in the file


def attributes_of(cls: type) -> tuple[str, ...]:
    return getattr(cls, "_fields", None) or tuple(field.name for field in dataclasses.fields(cls))


def _record(cls: type, alike: str = "", **renamed: str) -> Record:
    """`alike` lists the fields that the class calls the same."""
    return Record(cls, {name: name for name in alike.split()} | renamed)


def as_it_is(cls: type) -> Record:
    return _record(cls, " ".join(attributes_of(cls)))


# What users write is stored as they wrote it: by its public name, with its public arguments.
_PUBLIC = (
    *(Method, PhysicalModel, Free, acid_base.AcidBase, kinetics.FirstOrder),
    *(equilibrium.Equilibrium, mass_action.Kinetics),
    *(base.Constraint, correlation.Correlation, linear.Closure, linear.Known),
    *(linear.NonNegative, shapes.Custom, shapes.Normalized, shapes.Trilinear, shapes.Unimodal),
    shapes.Monotonic,
    *(step for step in map(vars(preprocess).get, preprocess.__all__) if isinstance(step, type)),
)
_SCOPE = "components submatrices"

RECORDS = {cls.__name__: as_it_is(cls) for cls in _PUBLIC} | {
    "Unfold": _record(preprocess.Unfold, "interval exclude start", sample_shape="_shape"),
    "corrected": as_it_is(fluorescence.Corrected),
    "HardModel": _record(hard.HardModel, f"{_SCOPE} model free", one_model="_single"),
    "model": _record(
        model.Model,
        "method preprocess fit status standards sample_shape batches analytes axes axis_names",
        column_names="_channels",
        standards_have_gaps="_missing",
        reference_error="_reference_error",
        errors_by_gradient="_by_gradient",
        weights="_weights",
        motion="_motion",
        internal_standard="_internal",
    ),
    # What each method learns
    "blls fit": _record(
        blls.BLLSCalibration,
        "profiles rmsec status",
        signals="_signals",
        top="_range",
        errors="_precision",
        species_estimators="_by_species",
    ),
    "pls fit": _record(
        pls.PLSCalibration,
        "components rmsecv rmsec regression y_mean status",
        coefficients="_coefficients",
        signals="_signals",
        top="_range",
        errors="_precision",
    ),
    "parafac fit": _record(
        parafac.ParafacCalibration,
        "resolution analyte_components rmsec status",
        standards="_standards",
        references="_references",
        nonnegative="_nonnegative",
        signals="_signals",
        top="_range",
        errors="_precision",
    ),
    "mcr fit of spectra": _record(
        spectra.MCRCalibration,
        "resolution analyte_components slope offset rmsec status",
        signals="_signals",
        top_score="_largest_score",
        errors="_precision",
        by_pure_runs="_by_pure",
    ),
    "mcr fit of matrices": _record(
        matrices.MatrixCalibration,
        "resolution members slope rmsec status",
        top_area="_range",
        peak_shapes="_shapes",
        nonnegative="_nonnegative",
        noise="_noise",
        errors="_precision",
    ),
    "titration fit": _record(
        titration.TitrationCalibration,
        "pka spectra status",
        top="_range",
        noise="_noise",
        errors="_precision",
        whitening="_whiten",
        standards="_standards",
    ),
    # What they share
    "signals": _record(
        calibrated.CalibratedSignals,
        "signals origin noise readout usual_moves",
        leading_profiles="spans",
        all_profiles="frames",
        spread_alone="alone",
        residual_readout="direct",
    ),
    "noise": _record(
        residual.Noise,
        "misfit leverage largest_term",
        typical_deviation="typical",
        worst_deviation="worst",
        measured_deviation="measured",
        largest_norm="size",
        misfit_carried="carried",
        largest_smooth_term="smooth",
        largest_cell="height",
    ),
    "errors": _record(
        errors.Precision,
        "noise scatter freedom lowest highest slope_leverage pattern",
        spread="noise_gain",
        whitening="whiten",
        per_unit="unit",
        sum_of_squares="squares",
    ),
    "noise pattern": _record(
        pattern.Pattern, "growth weights signals in_standards colour colour_deviation"
    ),
    "standards": _record(
        outliers.StandardsReport,
        "status concentrations residual leverage",
        references="_references",
        limits="_limits",
        residual_over_limits="_excess",
        results_moved="_moves",
        most_harmful="_worst",
        dropped="_dropped",
    ),
    "errors by gradient": _record(
        by_gradient.GradientErrors, errors="precision", spread_alone="alone"
    ),
    "motion": _record(
        motion.Motion,
        "templates mode status",
        top="full_scale",
        largest_norm="size",
        internal_standard="internal",
    ),
    "templates": _record(
        standards.Templates, "profiles spectra members baseline misfit reshaped run_shift own_shift"
    ),
    "weights": _record(levels.Weights, "mode values"),
    # Resolutions
    "mcr resolution": _record(
        MCRFit,
        "concentrations spectra lack_of_fit iterations status reports",
        submatrix_sizes="_sizes",
        constraints="_constraints",
        deviation="_noise",
    ),
    "parafac resolution": _record(
        ParafacFit, "factors lack_of_fit iterations status agreeing_starts reports"
    ),
    "correlation report": _record(correlation.CorrelationReport, "concentrations slope offset"),
    "hard model report": _record(hard.HardReport, "model status", parameters="_vector"),
    "non-negative if": _record(linear.NonNegativeWhere, f"{_SCOPE} applies"),
    "references": _record(spectra._References, f"{_SCOPE} values"),
}
# So is a method, and what it learns unless that is listed above.
_LISTED = {record.cls for record in RECORDS.values()} | {MCROptions}
RECORDS |= {cls.__name__: as_it_is(cls) for cls in methods.records() if cls not in _LISTED}
KINDS = {record.cls: kind for kind, record in RECORDS.items()}
