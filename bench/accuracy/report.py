"""Loading measured data, where present, and printing a figure."""

from pathlib import Path

import numpy as np

DATA = Path(__file__).resolve().parents[3] / "shared" / "data"


def measured(name):
    path = DATA / name / "data.npz"
    print(f"\n{name} (measured)" + ("" if path.exists() else f": not found in {DATA}"))
    return dict(np.load(path)) if path.exists() else None


def show(label, values, status=()):
    flagged = f"  ({np.count_nonzero(status)} of {np.size(status)} flagged)" * bool(np.any(status))
    print(f"  {label:52}{np.array2string(np.asarray(values), precision=2)}{flagged}", flush=True)
