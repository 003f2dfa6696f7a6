"""Each solver on the default device: checked against the CPU in float64, and timed.

It needs only a checkout and JAX: `PYTHONPATH=.:kernels python -m bench.gpu`.
"""
