"""From each earlier format of a saved model to the next. They work on the JSON alone."""

from collections.abc import Callable
from typing import Any

Fields = dict[str, Any]
Migration = Callable[[str, Fields], tuple[str, Fields]]  # of one record

# Format 1 took its names from the classes: each one's kind, and the fields that had other names.
_FORMAT_1 = {
    "Model": (
        "model",
        "_channels>column_names _missing>standards_have_gaps _reference_error>reference_error "
        "_generic>errors_by_gradient",
    ),
    "Unfold": ("Unfold", "_shape>sample_shape"),
    "HardModel": ("HardModel", "_single>one_model"),
    "BLLSCalibration": (
        "blls fit",
        "_space>signals _range>top _precision>errors _by_species>species_estimators",
    ),
    "PLSCalibration": (
        "pls fit",
        "_coefficients>coefficients _space>signals _range>top _precision>errors",
    ),
    "ParafacCalibration": (
        "parafac fit",
        "_standards>standards _references>references _nonnegative>nonnegative _space>signals "
        "_range>top _precision>errors",
    ),
    "MCRCalibration": (
        "mcr fit of spectra",
        "_space>signals _top>top_score _precision>errors _by_pure>by_pure_runs",
    ),
    "MatrixCalibration": (
        "mcr fit of matrices",
        "_range>top_area _shapes>peak_shapes _nonnegative>nonnegative _noise>noise "
        "_precision>errors",
    ),
    "TitrationCalibration": (
        "titration fit",
        "_range>top _noise>noise _precision>errors _whiten>whitening _standards>standards",
    ),
    "Space": (
        "signals",
        "spans>leading_profiles frames>all_profiles alone>spread_alone direct>residual_readout",
    ),
    "Noise": (
        "noise",
        "typical>typical_deviation worst>worst_deviation measured>measured_deviation "
        "size>largest_norm edge>largest_term",
    ),
    "Precision": (
        "errors",
        "whiten>whitening unit>per_unit squares>sum_of_squares low>lowest high>highest "
        "own>slope_leverage",
    ),
    "Generic": ("errors by gradient", "precision>errors alone>spread_alone"),
    "MCRFit": (
        "mcr resolution",
        "_sizes>submatrix_sizes _constraints>constraints _noise>deviation",
    ),
    "ParafacFit": ("parafac resolution", ""),
    "CorrelationReport": ("correlation report", ""),
    "HardReport": ("hard model report", "_vector>parameters"),
    "NonNegativeWhere": ("non-negative if", ""),
    "_References": ("references", ""),
}
_NEW_IN_2 = {
    "model": "motion internal_standard standards",
    "noise": "misfit_carried largest_smooth_term largest_cell",
    "errors": "pattern",
}


def _from_1(kind: str, fields: Fields) -> tuple[str, Fields]:
    """Such a model knows nothing of moving peaks or coloured noise, and so predicts as it did."""
    kind, pairs = _FORMAT_1.get(kind, (kind, ""))
    names = dict(pair.split(">") for pair in pairs.split())
    added = dict.fromkeys(_NEW_IN_2.get(kind, "").split())
    return kind, {names.get(name, name): value for name, value in fields.items()} | added


def _from_2(kind: str, fields: Fields) -> tuple[str, Fields]:
    """The peaks no longer have a noise model of their own. Of that only their misfit is needed."""
    if kind == "templates":
        kept = {name: fields[name] for name in ("profiles", "spectra", "members", "baseline")}
        return kind, kept | {"misfit": fields["misfit"]["misfit"]["shape"], "reshaped": False}
    return kind, fields


_NEW_IN_4: dict[str, Fields] = {
    "model": {"weights": None},
    "Equilibrium": {"observed": None, "stocks": 1.0},
    "FirstOrder": {"time_zero": 0.0},
    "Kinetics": {"time_zero": 0.0},
    "signals": {"usual_moves": None},
    "standards": {"most_harmful": None},
    "templates": {"run_shift": 0.0, "own_shift": 0.0},
}


def _from_3(kind: str, fields: Fields) -> tuple[str, Fields]:
    """Such a model has even noise, and its standards do not say what is usual."""
    return kind, fields | _NEW_IN_4.get(kind, {})


_STEPS: dict[int, Migration] = {1: _from_1, 2: _from_2, 3: _from_3}


def migrated(kind: str, fields: Fields, version: int) -> tuple[str, Fields]:
    """A record of that `version` in the newest format."""
    while version in _STEPS:
        kind, fields = _STEPS[version](kind, fields)
        version += 1
    return kind, fields
