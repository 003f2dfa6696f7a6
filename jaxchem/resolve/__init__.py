"""Curve resolution: alternating least squares, its constraints and its starts."""
