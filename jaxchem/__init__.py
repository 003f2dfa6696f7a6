"""Multivariate curve resolution and multi-way calibration on JAX."""

import os

import jax

# A scoped switch would leave results that warn and truncate when they are used.
if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)

from . import io, merit, plot, preprocess, simulate
from ._status import Status
from .calibration.blls import BLLS
from .calibration.crossval import cross_validate
from .calibration.mcr import MCR
from .calibration.method import Method, Prediction
from .calibration.model import calibrate
from .calibration.parafac import PARAFAC
from .calibration.pls import NPLS, UPLS
from .calibration.predict import predict
from .calibration.titration import Titration
from .io.saved.model import load, save
from .models.acid_base import AcidBase
from .models.fit import fit_hard_model
from .models.kinetics import FirstOrder
from .models.model import Free, PhysicalModel
from .resolve.bands import feasible_bands
from .resolve.constraint import Constraint
from .resolve.correlation import Correlation
from .resolve.diagnostics import choose_components, core_consistency, split_half
from .resolve.hard import HardModel
from .resolve.linear import Closure, Known, NonNegative
from .resolve.mcr import mcr_als
from .resolve.parafac import parafac
from .resolve.shapes import Custom, Normalized, Trilinear, Unimodal
from .resolve.starts import efa, estimate_rank, purest_rows, simplisma
from .studies.study import study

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
    "FirstOrder",
    "Free",
    "HardModel",
    "Known",
    "Method",
    "NonNegative",
    "Normalized",
    "PhysicalModel",
    "Prediction",
    "Status",
    "Titration",
    "Trilinear",
    "Unimodal",
    "calibrate",
    "choose_components",
    "core_consistency",
    "cross_validate",
    "efa",
    "estimate_rank",
    "feasible_bands",
    "fit_hard_model",
    "io",
    "load",
    "mcr_als",
    "merit",
    "parafac",
    "plot",
    "predict",
    "preprocess",
    "purest_rows",
    "save",
    "simplisma",
    "simulate",
    "split_half",
    "study",
]
