"""A sample = calibrated signals, moved + interferents + residual."""
