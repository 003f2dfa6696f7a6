"""Array numerics for jaxchem. Imports only JAX, and is not part of the public API."""

__all__ = [
    "algebra",  # small systems, non-negative least squares, decompositions and tensors
    "batching",  # one computation over many samples
    "compiling",  # `jax.jit` with a shorter first call
    "draws",  # random numbers
    "implicit",  # derivatives of a solution
    "multilinear",  # known signals beside unknown ones of low rank
    "products",  # products and quotients at full precision
    "resampling",  # the wild bootstrap
    "signals",  # resampling and warping along an axis
    "solvers",  # Gauss-Newton, fixed points, PLS, balances and unimodal regression
    "student",  # quantiles of Student's t
]
