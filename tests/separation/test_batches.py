"""Samples that are solved a batch at a time: along either mode, with gaps, and on accelerators."""

import jax
import numpy as np
import pytest
from jaxchem_kernels import batching
from jaxchem_kernels.compiling import run_by

import jaxchem as jc
from bench.devices.counter import count
from bench.runs import Faults, dyes, runs
from bench.scorecard.instruments import simulator
from jaxchem.core import parallel
from jaxchem.core.validation import Complete


@pytest.fixture
def instruments(shared_file):
    shared_file("../trials/instruments.py")
    return simulator()


@pytest.mark.slow
def test_one_program_fits_peaks_that_move_along_either_mode():
    data = runs(0, Faults(shift=2), samples=4)
    redder = runs(0, Faults(), samples=4).X[2:, :, np.maximum(np.arange(32) - 1, 0)]
    X = np.concatenate([data.X[:2], redder])
    model = jc.calibrate(jc.BLLS(), data.X_cal, data.Y_cal)
    together = jax.jit(jc.predict)(model, X)
    np.testing.assert_allclose(together.concentrations, data.Y, atol=0.01)
    np.testing.assert_allclose(together.shifts, [[2, 2]] * 2 + [[1, 1]] * 2, atol=0.1)
    assert together.interferents.tolist() == [0, 1, 0, 1] and not together.status.any()
    alone = jc.predict(model, X[2:])  # this program holds the shorter mode, with no padding
    np.testing.assert_allclose(alone.concentrations, together.concentrations[2:], atol=1e-7)
    np.testing.assert_allclose(alone.std, together.std[2:], rtol=1e-4)


@pytest.mark.slow
def test_of_two_modes_that_show_a_change_the_one_that_explains_more_is_fitted():
    data = runs(111, Faults(wider=0.12))
    found = jc.predict(jc.calibrate(jc.BLLS(), data.X_cal, data.Y_cal), data.X)
    np.testing.assert_allclose(found.concentrations, data.Y, atol=0.03)


@pytest.mark.slow
def test_still_samples_are_fitted_once(shared_file, instruments, monkeypatch):
    monkeypatch.delattr(parallel, "replaced")  # which would put in the results of a second fit
    still = {k: x.astype(float) for k, x in np.load(shared_file("../cases/hard/still.npz")).items()}
    for X_cal, Y_cal, X, Y, within in (
        (still["X_cal"], still["Y_cal"], still["X"], still["Y"], 0.1),
        (*instruments.experiment("ph", 0, samples=24), 0.03),
    ):
        found = jc.predict(jc.calibrate(jc.BLLS(2), X_cal, Y_cal), X)
        np.testing.assert_allclose(found.concentrations, Y, atol=within)


@pytest.mark.slow
def test_a_filling_of_gaps_keeps_the_minimum_that_it_has_found(instruments):
    X_cal, Y_cal, X, Y = instruments.experiment("lc", 0, "scatter masked", samples=8)
    found = jc.predict(jc.calibrate(jc.UPLS(3), X_cal, Y_cal[:, 0], shifts=False), X)
    np.testing.assert_allclose(found.concentrations[:, 0], Y[:, 0], atol=0.03)
    assert found.interferents.tolist() == [0, 1, 2, 0, 1, 2, 0, 1]


@pytest.mark.slow
def test_an_accelerator_waits_a_few_times_however_many_samples_there_are():
    data = dyes(0, 32)
    model = jc.calibrate(jc.BLLS(2), data.X_cal, data.Y_cal)
    few, many = (count(lambda X: jc.predict(model, Complete(X)), data.X[:n]) for n in (4, 32))
    assert 0 < many.open_steps + many.branches <= 20
    assert few.solver_calls == many.solver_calls == 0


@pytest.mark.slow
def test_a_device_without_float64_is_given_none():
    data, programs = runs(0, Faults(jitter=1), samples=4), []

    def runner(jitted, static, options, args, kwargs):
        lowered = jitted.trace(*args, **kwargs).lower(lowering_platforms=("tpu",))
        programs.append(lowered.as_text())
        return jitted(*args, **kwargs)

    with batching.within(batching.Capacity(double=False)), run_by(runner):
        found = jc.predict(jc.calibrate(jc.BLLS(), data.X_cal, data.Y_cal), data.X)
    assert data.X.dtype == np.float64 and found.concentrations.dtype == np.float32
    np.testing.assert_allclose(found.concentrations, data.Y, atol=0.01)
    assert any("fft" in text for text in programs)
    assert not any("xf64>" in text or "complex<f64>" in text for text in programs)
