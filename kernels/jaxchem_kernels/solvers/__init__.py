"""Iterative fits: fixed points, least squares, PLS, RBL and RTL."""
