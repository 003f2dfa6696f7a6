"""Calibration by MCR-ALS. Start with `method`."""
