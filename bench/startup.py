"""The first call of each method, in a new process, with an empty and a filled cache."""

import json
import os
import pickle
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np

import jaxchem as jc

from .timing import timed

CALIBRATIONS = {
    "MCR, spectra": ("biodiesel", lambda: jc.MCR(2)),
    "MCR, matrices": ("lc_dad", lambda: jc.MCR(2)),
    "UPLS, spectra": ("antioxidant", jc.UPLS),
    "BLLS, matrices": ("drinks", lambda: jc.BLLS(2)),
    "UPLS, cubes": ("oils", jc.UPLS),
    "NPLS, cubes": ("oils", jc.NPLS),
    "PARAFAC, cubes": ("oils", jc.PARAFAC),
    "Titration": ("acids", lambda: jc.Titration([[3.4, 5.1], [3.0, 4.3]])),
}
RESOLUTIONS = {
    "mcr_als": ("lc_dad", lambda data: jc.mcr_als(data.X[0], 3)),
    "parafac": ("oils", lambda data: jc.parafac(data.X_cal, 4, constraints=[jc.NonNegative()])),
    "fit_hard_model": ("acids", lambda data: hard_fit(data.X_cal[0], data.ph_cal[0])),
}


def hard_fit(X, ph):
    rows = ~np.isnan(ph)
    return jc.fit_hard_model(X[rows], jc.AcidBase([3.4, 5.1], ph[rows]))


def first_calls(name, data):
    if name in RESOLUTIONS:
        return [timed(lambda: RESOLUTIONS[name][1](data))[0]]
    method, facts = CALIBRATIONS[name][1](), {"batch", "ph"}
    facts = [fact for fact in facts if getattr(data, fact) is not None and fact in method.facts]
    standards = {fact: getattr(data, f"{fact}_cal") for fact in facts}
    samples = {fact: getattr(data, fact) for fact in facts}
    first, model = timed(lambda: jc.calibrate(method, data.X_cal, data.Y_cal, **standards))
    return [first, timed(lambda: jc.predict(model, data.X, **samples))[0]]


def run(*words, **variables):
    command, variables = [sys.executable, *words], os.environ | variables
    return subprocess.run(command, env=variables, check=True, capture_output=True).stdout


def case(name, twin):
    with tempfile.TemporaryDirectory() as folder:
        data = Path(folder, "data")
        data.write_bytes(pickle.dumps(jax.device_get(getattr(jc.simulate, twin)())))
        cache = {
            "JAX_COMPILATION_CACHE_DIR": folder,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        cold, *cached = (json.loads(run("-m", __name__, name, data, **cache)) for _ in range(4))
    spans = (f"{np.median(t):.2f} ({min(t):.2f}-{max(t):.2f})" for t in zip(*cached, strict=True))
    print(f"{name:18}{' '.join(f'{t:5.1f}' for t in cold):14}{'  '.join(spans)}", flush=True)


def command():
    """The README's example."""
    with tempfile.TemporaryDirectory() as folder:

        def seconds(*words):
            return timed(lambda: run(*words, XDG_CACHE_HOME=folder))[0]

        seconds("-m", "jaxchem", "demo", "drinks", "--write", folder)
        quantify = (
            "-m",
            "jaxchem",
            "quantify",
            Path(folder, "sheet.csv"),
            "--force",
            "--out",
            folder,
        )
        quantify += "--method", "blls"
        first = seconds(*quantify)
        pairs = [(seconds(*quantify), seconds("-c", "import jax")) for _ in range(7)]
    ratios = [ours / peer for ours, peer in pairs]
    ours, peer = np.median(pairs, axis=0)
    print(
        f"\njaxchem quantify: {first:.1f} s at first, then {ours:.2f} s; import jax: {peer:.2f} s; "
        f"{statistics.median(ratios):.1f} times as long ({min(ratios):.1f}-{max(ratios):.1f})"
    )


def main():
    print("\nfirst calls in seconds: the solver, or calibrate and then predict")
    print(f"{'':18}{'empty cache':14}filled cache")
    for name, (twin, _) in (RESOLUTIONS | CALIBRATIONS).items():
        case(name, twin)
    command()


if __name__ == "__main__":
    jax.devices()
    print(json.dumps(first_calls(sys.argv[1], pickle.loads(Path(sys.argv[2]).read_bytes()))))
