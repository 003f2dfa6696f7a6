"""Twins: simulated experiments whose true concentrations are known.

Each is a function of a `key`, an integer seed or a JAX random key, and returns an `Experiment`.
All but `lc_dad` and `mixtures` follow the design of a published experiment.
Each takes a `noise_kind`, as `unit_noise` does.
"""

from .acids import acids
from .biodiesel import antioxidant, biodiesel
from .drinks import drinks
from .experiment import Experiment
from .liquid import lc_dad
from .noises import unit_noise
from .oils import oils
from .perfumes import perfumes
from .trilinear import mixtures

__all__ = [
    "Experiment",
    "acids",
    "antioxidant",
    "biodiesel",
    "drinks",
    "lc_dad",
    "mixtures",
    "oils",
    "perfumes",
    "unit_noise",
]
