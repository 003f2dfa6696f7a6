"""A prediction through `jax.export`."""

import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxchem as jc
from bench.runs import Faults, runs

WITHOUT_JAXCHEM = """
import sys
sys.modules["jaxchem"] = sys.modules["jaxchem_kernels"] = None
import jax, numpy as np
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)
jax.numpy.linalg.eigh(np.eye(2))
with open("predict.bin", "rb") as file:
    predict = jax.export.deserialize(bytearray(file.read()))
np.savez("results.npz", **predict.call(np.load("X.npy")))
"""


def exported(function, X):
    shape = jax.export.symbolic_shape("samples") + X.shape[1:]
    return jax.export.export(jax.jit(function))(jax.ShapeDtypeStruct(shape, X.dtype))


def test_a_prediction_comes_back_whole_for_any_number_of_samples():
    data = jc.simulate.antioxidant()
    model = jc.calibrate(jc.UPLS(3), data.X_cal, data.Y_cal)
    saved = exported(lambda X: jc.predict(model, X), data.X).serialize()
    X = np.array(data.X)
    X[1, 50] += 1
    for count in 2, 5:
        again, direct = jax.export.deserialize(saved).call(X[:count]), jc.predict(model, X[:count])
        assert isinstance(again, jc.Prediction) and again.reason(1) == direct.reason(1) != ""
        np.testing.assert_allclose(again.concentrations, direct.concentrations, atol=1e-10)
        np.testing.assert_allclose(again.std, direct.std, rtol=1e-8)


@pytest.mark.slow
def test_the_default_prediction_runs_in_a_process_without_jaxchem(tmp_path):
    data = runs(0, Faults(shift=2), samples=3)
    model = jc.calibrate(jc.BLLS(), data.X_cal, data.Y_cal)

    def results(X):
        prediction = jc.predict(model, X)
        return {name: getattr(prediction, name) for name in ("concentrations", "shifts", "status")}

    (tmp_path / "predict.bin").write_bytes(exported(results, data.X).serialize())
    np.save(tmp_path / "X.npy", data.X)
    subprocess.run([sys.executable, "-c", WITHOUT_JAXCHEM], cwd=tmp_path, check=True)
    outside = np.load(tmp_path / "results.npz")
    np.testing.assert_allclose(outside["concentrations"], data.Y, atol=0.01)
    np.testing.assert_allclose(outside["shifts"], data.shifts, atol=0.1)
    assert not outside["status"].any()


def test_labels_for_an_unknown_number_of_samples_are_refused():
    data = jc.simulate.biodiesel()
    model = jc.calibrate(jc.MCR(2, max_iter=5), data.X_cal, data.Y_cal, batch=data.batch_cal)
    with pytest.raises(ValueError, match=r"symbolic number of samples.*fixed number"):
        exported(lambda X: jc.predict(model, X, batch=data.batch), data.X)
