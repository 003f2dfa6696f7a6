"""Signals along an axis: resampling and warping."""
