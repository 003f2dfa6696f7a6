"""Signals along an axis: resampling, registration, and peaks that move."""
