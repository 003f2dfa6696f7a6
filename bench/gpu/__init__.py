"""Each solver on the default device: checked against the CPU in float64, and timed.

The checkout need not be installed: `PYTHONPATH=.:kernels python -m bench.gpu`.
"""
