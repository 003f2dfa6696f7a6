"""Simulated twins of published experiments. Each is a function of a random key.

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

__all__ = [
    "Experiment",
    "acids",
    "antioxidant",
    "biodiesel",
    "drinks",
    "lc_dad",
    "oils",
    "perfumes",
    "unit_noise",
]
