"""Simulated twins of published experiments. Each is a function of a random key."""

from .biodiesel import antioxidant, biodiesel
from .experiment import Experiment

__all__ = ["Experiment", "antioxidant", "biodiesel"]
