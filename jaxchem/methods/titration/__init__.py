"""Calibration of titrations. Start with `method`."""
