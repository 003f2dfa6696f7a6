"""Multivariate curve resolution and multi-way calibration on JAX."""

import os as _os

import jax

# A scoped switch would leave results that warn and truncate when they are used.
if "JAX_ENABLE_X64" not in _os.environ:
    jax.config.update("jax_enable_x64", True)

from . import io, merit, plot, preprocess, simulate, solvers
from .calibration.addition import standard_addition
from .calibration.calibrate import calibrate
from .calibration.crossval import cross_validate
from .calibration.predict import predict
from .core import VERSION as _VERSION
from .core.method import Method, Prediction
from .core.status import Status
from .io.saved.model import load, save
from .methods.blls import BLLS
from .methods.mcr.method import MCR
from .methods.parafac import PARAFAC
from .methods.pls import NPLS, UPLS
from .methods.titration.method import Titration
from .models.acid_base import AcidBase
from .models.comparison import compare_models
from .models.equilibrium import Equilibrium
from .models.fit import fit_hard_model
from .models.kinetics import FirstOrder
from .models.likelihood import log_likelihood
from .models.mechanisms.mass_action import Kinetics
from .models.model import Free, PhysicalModel
from .resolve.bands import feasible_bands
from .resolve.constraints.base import Constraint
from .resolve.constraints.correlation import Correlation
from .resolve.constraints.hard import HardModel
from .resolve.constraints.linear import Closure, Known, NonNegative
from .resolve.constraints.penalties import Penalty, Smooth, Sparse
from .resolve.constraints.shapes import Custom, Monotonic, Normalized, Trilinear, Unimodal
from .resolve.diagnostics import choose_components, core_consistency, split_half
from .resolve.mcr import mcr_als
from .resolve.parafac import parafac
from .resolve.parafac2 import parafac2
from .resolve.rank import estimate_rank
from .resolve.starts import efa, purest_rows, simplisma
from .studies.study import study

__version__ = _VERSION

__all__ = [
    "BLLS",
    "MCR",
    "NPLS",
    "PARAFAC",
    "UPLS",
    "AcidBase",
    "Closure",
    "Constraint",
    "Correlation",
    "Custom",
    "Equilibrium",
    "FirstOrder",
    "Free",
    "HardModel",
    "Kinetics",
    "Known",
    "Method",
    "Monotonic",
    "NonNegative",
    "Normalized",
    "Penalty",
    "PhysicalModel",
    "Prediction",
    "Smooth",
    "Sparse",
    "Status",
    "Titration",
    "Trilinear",
    "Unimodal",
    "calibrate",
    "choose_components",
    "compare_models",
    "core_consistency",
    "cross_validate",
    "efa",
    "estimate_rank",
    "feasible_bands",
    "fit_hard_model",
    "io",
    "load",
    "log_likelihood",
    "mcr_als",
    "merit",
    "parafac",
    "parafac2",
    "plot",
    "predict",
    "preprocess",
    "purest_rows",
    "save",
    "simplisma",
    "simulate",
    "solvers",
    "split_half",
    "standard_addition",
    "study",
]
