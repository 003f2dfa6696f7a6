"""Simulated twins of published experiments. Each is a function of a random key."""

from .acids import acids
from .biodiesel import antioxidant, biodiesel
from .drinks import drinks
from .experiment import Experiment
from .oils import oils

__all__ = ["Experiment", "acids", "antioxidant", "biodiesel", "drinks", "oils"]
