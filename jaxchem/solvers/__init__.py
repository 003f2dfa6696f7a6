"""The parts that the library runs on. Each composes with `jit`, `vmap` and `grad`."""

from .least_squares import gauss_newton, nnls
from .residual_bilinearization import rbl
from .sweep import als_step

__all__ = ["als_step", "gauss_newton", "nnls", "rbl"]
