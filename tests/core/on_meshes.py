"""Run by test_meshes.py on 4 virtual devices: solvers on sharded data, against one device."""

import contextlib
import itertools
import sys
from functools import partial

import jax
import numpy as np
from helpers import peaks
from jax.sharding import AxisType
from jaxchem_kernels import batching

import jaxchem as jc
from jaxchem.core.meshes import placed

rng = np.random.default_rng(0)
PH, Y = np.linspace(2, 7, 12), np.linspace(0.2, 1, 8)
PURE = peaks(12, [0.25, 0.8], 0.1)[:, :, None] * peaks(8, [0.3, 0.7], 0.1)[:, None]
BASE = 1 / (1 + 10 ** (4.5 - PH))
STANDARDS, CUBE, MATRIX = (
    x + rng.normal(0, 1e-3, x.shape)
    for x in (
        Y[:, None, None] * PURE[0],
        np.tensordot(rng.uniform(0.2, 1, (8, 2)), PURE, 1),
        np.stack([1 - BASE, BASE], axis=1) @ peaks(8, [0.3, 0.7], 0.1),
    )
)
SPECTRA = STANDARDS[:, 3]


def predicted(method, standards, **options):
    return lambda X: jc.predict(jc.calibrate(method, standards, Y, **options), X).concentrations


def calibrated(method, **options):
    return lambda X, Y: jc.predict(jc.calibrate(method, X, Y, **options), X).concentrations


def titrated(X, ph):
    model = jc.calibrate(jc.Titration([4.0]), MATRIX[None], [1.0], ph=PH[None])
    return jc.predict(model, X, ph=ph, interferents=0).concentrations


def diagnosed(cube):
    return jc.split_half(cube, 1), jc.choose_components(cube, 1).core_consistency


def started(data):
    return [start(data, 2) for start in (jc.efa, jc.simplisma, jc.purest_rows)]


def bound(data, ph):
    totals = jax.numpy.stack([1 + 0 * ph, 10 ** (ph - 4.5)], axis=1)
    model = jc.Equilibrium([[1, 0], [0, 1], [1, 1]], [0, 0, 0.5], totals, silent=[1])
    return jc.fit_hard_model(data, model, starts=1).spectra


def reacted(data, time):
    return jc.fit_hard_model(data, jc.Kinetics("A -> B", [0.3], time, {"A": 1}), starts=1).spectra


CASES = {
    "predict": (predicted(jc.UPLS(1), SPECTRA), SPECTRA),
    "purest_rows": (lambda data: jc.purest_rows(data, 2), MATRIX),
    "calibrate": (calibrated(jc.UPLS(1)), SPECTRA, Y),
    "interferents": (predicted(jc.BLLS(), STANDARDS, shifts=False), CUBE),
    "defaults": (calibrated(jc.BLLS()), STANDARDS, Y),
    "cross_validate": (lambda X, Y: jc.cross_validate(jc.UPLS(1), X, Y).rmsecv, SPECTRA, Y),
    "mcr_als": (lambda data: jc.mcr_als(data, 2).spectra, MATRIX),
    "feasible_bands": (lambda data: jc.feasible_bands(jc.mcr_als(data, 2)).contributions, MATRIX),
    "parafac": (lambda cube: jc.parafac(cube, 2).factors, CUBE),
    "parafac2": (lambda cube: jc.parafac2(cube, 2).amounts, CUBE),
    "equilibrium": (bound, MATRIX, PH),
    "kinetics": (reacted, MATRIX, PH),
    "fit_hard_model": (
        lambda D, ph: jc.fit_hard_model(D, jc.AcidBase([4.0], ph)).spectra,
        MATRIX,
        PH,
    ),
    "starts": (lambda data: (started(data), jc.estimate_rank(data)), MATRIX),
    "diagnostics": (diagnosed, CUBE),
    "vmap": (jax.vmap(lambda data: jc.mcr_als(data, 2).spectra), CUBE),
    "titration": (titrated, Y[:, None, None] * MATRIX, np.tile(PH, (8, 1))),
    "grad": (jax.grad(lambda data: jc.mcr_als(data, 1).lack_of_fit), MATRIX),
}


def meshes():
    """Each kind of axis, with the mesh in force and without."""
    for kind, scoped in itertools.product((AxisType.Explicit, AxisType.Auto), (False, True)):
        mesh = jax.make_mesh((4,), ("rows",), (kind,))
        with jax.set_mesh(mesh) if scoped else contextlib.nullcontext():
            yield jax.NamedSharding(mesh, jax.P("rows"))


def check(name):
    solver, *data = CASES[name]
    expected = jax.tree.leaves(jax.device_get(solver(*data)))
    # With every default, or a solver inside the fit, each mesh takes long to compile.
    for rows in itertools.islice(
        meshes(), 1 if name in ("defaults", "equilibrium", "kinetics") else None
    ):
        # JAX itself has no bare `grad` on explicit axes unless their mesh is in force.
        barred = name == "grad" and rows.mesh.explicit_axes and jax.sharding.get_mesh().empty
        for run in [solver, jax.jit(solver)][bool(barred) :]:
            found = jax.tree.leaves(run(*jax.device_put(data, rows)))
            for ours, alone in zip(found, expected, strict=True):
                assert np.isfinite(alone).all()
                np.testing.assert_allclose(ours, alone, rtol=1e-6, atol=1e-7, err_msg=name)
            if name in ("predict", "interferents"):
                assert found[0].sharding.is_equivalent_to(rows, 2)
        if name == "predict":
            program = jax.jit(solver).lower(*jax.device_put(data, rows)).compile().as_text()
            assert "all-gather" not in program


def two_axes():
    """Samples split along both of their axes, and a model that was made on the mesh."""
    calibrate = partial(jc.calibrate, jc.UPLS(1))
    expected = jc.predict(calibrate(SPECTRA, Y), SPECTRA).std
    for kinds in itertools.product((AxisType.Explicit, AxisType.Auto), repeat=2):
        mesh = jax.make_mesh((2, 2), ("rows", "channels"), kinds)
        X = jax.device_put(SPECTRA, jax.NamedSharding(mesh, jax.P("rows", "channels")))
        model = jax.jit(calibrate)(X, Y)
        for predict in jc.predict, jax.jit(jc.predict):
            np.testing.assert_allclose(predict(model, X).std, expected, rtol=1e-6)


def study():
    def simulator(key):
        X = SPECTRA + 0.01 * jax.random.normal(key, SPECTRA.shape)
        return X, Y, SPECTRA, Y

    expected = jc.study(simulator, jc.UPLS(1), replicates=8)["rmsep"]
    for _ in meshes():
        np.testing.assert_allclose(jc.study(simulator, jc.UPLS(1), replicates=8)["rmsep"], expected)


def holder():
    """Programs are shaped for the device that holds the data."""
    last = jax.devices()[-1]
    assert placed(lambda _: batching.device())(jax.device_put(Y, last)) == last


if __name__ == "__main__":
    assert jax.device_count() == 4
    for name in sys.argv[1:]:
        check(name) if name in CASES else globals()[name]()
        print(name, flush=True)
