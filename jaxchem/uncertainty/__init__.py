"""Noise, standard errors, limits, and whether the standards bear out their references."""
