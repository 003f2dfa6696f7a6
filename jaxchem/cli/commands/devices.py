"""Checking every solver on this machine's devices against the CPU in float64."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array

from ... import preprocess
from ...calibration.calibrate import calibrate
from ...calibration.predict import predict
from ...core.method import Method
from ...core.settings import inheriting
from ...io.progress import bar
from ...methods.blls import BLLS
from ...methods.mcr.method import MCR
from ...methods.parafac import PARAFAC
from ...methods.pls import NPLS, UPLS
from ...methods.titration.method import Titration
from ...models.acid_base import AcidBase
from ...models.equilibrium import Equilibrium
from ...models.fit import fit_hard_model
from ...models.mechanisms.mass_action import Kinetics
from ...resolve.bands import feasible_bands
from ...resolve.mcr import mcr_als
from ...resolve.parafac import parafac
from ...resolve.parafac2 import parafac2
from ..output import Invocation, Printout

if TYPE_CHECKING:
    from tqdm import tqdm

# Of the largest value. float32 stays below this, and products rounded to bfloat16 would not.
_TOLERATED = 1e-3
Data = dict[str, np.ndarray]
Answer = tuple[Array | np.ndarray, Array | int]  # values, and their status
Case = Callable[[Data], Answer]


def simulated() -> Data:
    def peaks(points: int, *centres: float) -> np.ndarray:
        x = np.linspace(0, 1, points)[None] - np.array(centres)[:, None]
        return np.exp(-0.5 * (x / 0.1) ** 2)

    rng, ph = np.random.default_rng(0), np.linspace(2, 7, 16)
    pure = peaks(16, 0.25, 0.8)[:, :, None] * peaks(12, 0.3, 0.7)[:, None]
    Y, base = np.linspace(0.2, 1, 5), 1 / (1 + 10 ** (4.5 - ph))
    signals = {
        "X": Y[:, None, None] * pure[0][None],
        "samples": np.tensordot([[0.5, 1], [0.8, 0.6], [0.3, 0.8]], pure, 1),
        "titration": np.stack([1 - base, base], axis=1) @ peaks(12, 0.3, 0.7),
        "traces": np.stack([peaks(300, c)[0] ** 25 for c in (0.5, 0.51)]),
    }
    noisy = {name: x + rng.normal(0, 1e-3, x.shape) for name, x in signals.items()}
    return {**noisy, "Y": Y, "ph": ph}


def _predicted(
    method: Method,
    X: np.ndarray,
    Y: np.ndarray,
    samples: np.ndarray,
    count: int = 1,
    ph: np.ndarray | None = None,
) -> Answer:
    prediction = predict(calibrate(method, X, Y, ph=ph), samples, interferents=count, ph=ph)
    return prediction.concentrations, prediction.status


def _resolved(data: Data) -> Answer:
    fit = mcr_als(data["samples"][0], 2)
    bands = feasible_bands(fit)
    return np.append(fit.spectra, bands.contributions), bands.status


def _decomposed(data: Data) -> Answer:
    fit = parafac(data["samples"], 2)
    return fit.factors[0], fit.status


def _hard(data: Data) -> Answer:
    fit = fit_hard_model(data["titration"], AcidBase([4.0], data["ph"]))
    return fit.model.pka, fit.status


def _shifting(data: Data) -> Answer:
    fit = parafac2(data["samples"], 2)
    return fit.amounts, fit.status


def _species(data: Data) -> Answer:
    amounts = data["Y"]
    totals = np.stack([amounts, amounts[::-1] ** 2], axis=1)
    bound = Equilibrium(
        [[1, 0], [0, 1], [1, 1]], amounts[-1] * np.array([0, 0, 2], np.float32), totals
    )
    reacted = Kinetics(["A + B -> C", "C -> D"], amounts[-2:], amounts, amounts[:4])
    return np.hstack(jax.jit(lambda *models: [m.profiles() for m in models])(bound, reacted)), 0


def _gradient(data: Data) -> Answer:
    return jax.grad(lambda x: mcr_als(x, 1).lack_of_fit)(data["samples"][0]), 0


def _spectra(method: Method) -> Case:
    return lambda d: _predicted(method, d["X"][:, 4], d["Y"], 0.9 * d["X"][:, 4], 0)


def _matrices(method: Method) -> Case:
    return lambda d: _predicted(method, d["X"], d["Y"], d["samples"])


CASES: dict[str, Case] = {
    "mcr_als, feasible_bands": _resolved,
    "parafac": _decomposed,
    "parafac2": _shifting,
    "fit_hard_model": _hard,
    "Equilibrium, Kinetics": _species,
    "align": lambda d: (preprocess.align(d["traces"], d["traces"][0], 8), 0),
    "grad": _gradient,
    "MCR, spectra": _spectra(MCR(1)),
    "UPLS": _spectra(UPLS()),
    "MCR, matrices": _matrices(MCR(1)),
    "BLLS": _matrices(BLLS()),
    "NPLS": _matrices(NPLS(1)),
    "PARAFAC": _matrices(PARAFAC(1)),
    "Titration": lambda d: _predicted(
        Titration([4.0]), d["titration"][None], d["Y"][-1:], d["titration"][None] / 2, 0, ph=d["ph"]
    ),
}


def _run(device: jax.Device, dtype: type[np.floating], meter: tqdm) -> list[Answer | str]:
    """Each case's values and status, or why the device could not run it."""
    data = {name: values.astype(dtype) for name, values in simulated().items()}

    def one(case: Case) -> Answer | str:
        try:
            with jax.default_device(device), jax.enable_x64(dtype == np.float64):
                return jax.tree.map(np.asarray, case(data))
        except (jax.errors.JaxRuntimeError, NotImplementedError) as error:
            return str(error).splitlines()[0]
        finally:
            meter.update()

    with ThreadPoolExecutor(4) as pool:  # nearly all the time goes to compiling
        return list(pool.map(inheriting(one), CASES.values()))


def _verdict(actual: Answer | str, expected: Answer | str) -> tuple[bool, str]:
    if isinstance(actual, str) or isinstance(expected, str):
        return False, f"FAILED: {actual if isinstance(actual, str) else expected}"
    difference = np.max(np.abs(actual[0] - expected[0])) / np.max(np.abs(expected[0]))
    alike = np.array_equal(actual[1], expected[1])
    sound = bool(difference <= _TOLERATED) and alike
    return sound, f"{difference:.0e}  {'ok' if sound else 'DIFFERS' + ', in status' * (not alike)}"


def devices(options: Namespace, invocation: Invocation) -> Printout:
    lines = [f"JAX {jax.__version__}, with {jax.process_count()} process(es):"]
    lines += [f"  {device.platform} {device.id}: {device.device_kind}" for device in jax.devices()]
    kinds = {device.device_kind: device for device in reversed(jax.local_devices())}.values()
    runs = [(d, np.float32) for d in kinds] + [
        (d, np.float64) for d in kinds if d.platform == "gpu"
    ]
    with bar(len(CASES) * (len(runs) + 1), "solvers", None) as meter:
        optimised = jax.config.read("jax_disable_most_optimizations")
        jax.config.update("jax_disable_most_optimizations", True)  # the reference need not be fast
        expected = _run(jax.local_devices(backend="cpu")[0], np.float64, meter)
        jax.config.update("jax_disable_most_optimizations", optimised)
        results = [_run(device, dtype, meter) for device, dtype in runs]
    sound = True
    for (device, dtype), actual in zip(runs, results, strict=True):
        lines.append(
            f"\n{device.device_kind} in {dtype.__name__}, off the CPU in float64 by at most:"
        )
        for name, pair in zip(CASES, zip(actual, expected, strict=True), strict=True):
            agrees, verdict = _verdict(*pair)
            lines.append(f"  {name:26}{verdict}")
            sound &= agrees
    return Printout("\n".join(lines), flagged=not sound)
