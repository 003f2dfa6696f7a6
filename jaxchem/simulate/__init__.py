"""Simulated twins of published experiments. Each is a function of a random key."""

from .acids import acids
from .biodiesel import antioxidant, biodiesel
from .drinks import drinks
from .experiment import Experiment
from .liquid import lc_dad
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
]
