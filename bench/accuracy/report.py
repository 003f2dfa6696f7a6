"""Printing a figure."""

import numpy as np


def show(label, values, status=()):
    flagged = f"  ({np.count_nonzero(status)} of {np.size(status)} flagged)" * bool(np.any(status))
    print(f"  {label:52}{np.array2string(np.asarray(values), precision=2)}{flagged}", flush=True)
