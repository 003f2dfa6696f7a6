"""How often a kinetic fit would make an accelerator wait. The run is simulated."""

import numpy as np

import jaxchem as jc

from ..timing import timed
from .counter import count


def kinetic_run():
    time, steps = np.linspace(0, 10, 30), ["A + B <=> C", "C -> D"]
    start = jc.Kinetics(steps, [200, 0.2, 0.3], time, {"A": 1e-3, "B": 2e-3}, silent=["B"])
    spectra = np.c_[[1e3, 0, 1e3, 1e3]] * np.exp(-(((np.arange(40) - np.c_[8:40:8]) / 8) ** 2))
    data = start._replace(rates=np.array([300, 0.1, 0.5])).profiles() @ spectra
    return np.random.default_rng(0).normal(data, 1e-3), start


def kinetic_waits():
    data, start = kinetic_run()
    counts = count(lambda data: jc.fit_hard_model(data, start).model.rates, data)
    print(f"\none Kinetics fit: {counts.open_steps + counts.branches:,} waits for the host")
    first, fit = timed(lambda: jc.fit_hard_model(data, start))
    again = timed(lambda: jc.fit_hard_model(data, start))[0]
    print(f"rates {fit.model.rates}; {first:.1f} s at first, and then {1e3 * again:.0f} ms")
