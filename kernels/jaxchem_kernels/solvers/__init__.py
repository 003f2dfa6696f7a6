"""Iterative fits: fixed points, least squares and PLS, and how a minimum follows its inputs."""
