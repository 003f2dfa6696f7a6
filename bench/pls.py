"""PLS with leave-one-out for 1 to 20 components beside ikpls, on simulated spectra."""

import contextlib
import io
from functools import partial

import numpy as np
from ikpls import jax as jax_plain
from ikpls import numpy as numpy_plain
from ikpls.fast_cross_validation import jax as jax_fast
from ikpls.fast_cross_validation import numpy as numpy_fast

import jaxchem as jc

from .timing import compare, heading, timed

SIZES = [(25, 14_640), (500, 1000)]
COMPONENTS = 20


def spectra(samples, channels):
    rng = np.random.default_rng(0)
    bands = np.linspace(0, 1, channels) - np.linspace(0.1, 0.9, 8)[:, None]
    amounts = rng.random((samples, 8))
    X = amounts @ np.exp(-0.5 * (bands / 0.08) ** 2)
    return X + 0.01 * rng.normal(size=X.shape), amounts[:, 0]


def squared_errors(true, found):
    return ((found - true[None]) ** 2).sum(axis=(1, 2))


def peers(X, y):
    """Each back end that fits in memory. Algorithm 2 holds a square of the channels."""
    arguments, plain = (X, y[:, None], COMPONENTS, np.arange(len(X))), {"scale_X": False}
    plain["scale_Y"] = False

    def on_numpy(model, jobs):
        with contextlib.redirect_stdout(io.StringIO()):
            found = model.cross_validate(*arguments, squared_errors, n_jobs=jobs, verbose=0)
        return sum(found.values())

    def on_jax(model):
        found = model.cross_validate(*arguments, squared_errors, batch_size=25, show_progress=False)
        return sum(found.values())

    def on_plain_jax(model):
        options = {"batch_size": 25, "show_progress": False}
        return sum(model.cross_validate(*arguments, squared_errors, ["e"], **options)["e"])

    for algorithm in (1, 2) if X.shape[1] <= 2000 else (1,):
        for name, module in ("fast NumPy", numpy_fast), ("NumPy", numpy_plain):
            for jobs in 1, 2:
                model = module.PLS(algorithm, **plain)
                yield f"{name} #{algorithm}, {jobs} jobs", partial(on_numpy, model, jobs)
        yield f"fast JAX #{algorithm}", partial(on_jax, jax_fast.PLS(algorithm, **plain))
        yield f"JAX #{algorithm}", partial(on_plain_jax, jax_plain.PLS(algorithm, **plain))


def case(samples, channels):
    X, y = spectra(samples, channels)
    solvers = dict(peers(X, y))
    times = {name: timed(run)[0] for name, run in solvers.items()}
    times |= {name: timed(solvers[name])[0] for name in times if "JAX" in name}  # once compiled
    best = min(times, key=times.get)
    label = f"{samples} × {channels}"
    _, model, press = compare(label, lambda: jc.calibrate(jc.UPLS(), X, y), solvers[best])
    print(f"{'':30}the fastest is {best}")
    # Past these, the peer's deflation has lost its precision.
    np.testing.assert_allclose(model.fit.rmsecv[0, :14], np.sqrt(press / samples)[:14], rtol=1e-4)


def main():
    heading(f"calibrate(UPLS()) beside ikpls, leaving one out for 1 to {COMPONENTS} components")
    for size in SIZES:
        case(*size)
