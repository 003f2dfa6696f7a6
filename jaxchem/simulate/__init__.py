"""Simulated twins of published experiments. Each is a function of a random key."""

from .biodiesel import antioxidant, biodiesel
from .drinks import drinks
from .experiment import Experiment
from .oils import oils

__all__ = ["Experiment", "antioxidant", "biodiesel", "drinks", "oils"]
