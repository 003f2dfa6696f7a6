"""Calibration and prediction, written once for all methods."""
