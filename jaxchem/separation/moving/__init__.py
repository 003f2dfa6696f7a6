"""Peaks that move, and baselines. Start with `motion`."""
