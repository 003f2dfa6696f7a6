"""The results of de Oliveira et al., on measured spectra and on simulated twins."""

import re

import numpy as np
import pytest

import jaxchem as jc
from jaxchem.cli import main

pp = jc.preprocess


def twin_error(data, method, steps, batch=False):
    cal, test = ({"batch": labels} if batch else {} for labels in (data.batch_cal, data.batch))
    model = jc.calibrate(method, data.X_cal, data.Y_cal, preprocess=steps, **cal)
    return jc.merit.relative_error(data.Y, jc.predict(model, data.X, **test).concentrations)


@pytest.mark.slow
def test_measured_metal_ions(measured):
    data = measured("metal-ions-uvvis")
    X = data["X"][:, (data["wavelength_nm"] >= 350) & (data["wavelength_nm"] <= 610)]
    test = data["mixture"] % 3 == 1
    model = jc.calibrate(jc.MCR(components=3), X[~test], data["Y"][~test])
    found = jc.predict(model, X[test])
    assert not found.status.any() and jc.estimate_rank(X[~test]) == 3
    assert (jc.merit.relative_error(data["Y"][test], found.concentrations) <= 2).all()


@pytest.mark.slow
def test_measured_temperature_effect(measured):
    data = measured("wulfert-nir")
    X, Y, cal, heat = data["X"], data["Y"], data["training"], data["temperature_C"]

    def error(method, batch=lambda rows: None):
        model = jc.calibrate(method, X[cal], Y[cal], batch=batch(cal))
        return jc.merit.rmsep(Y[~cal], jc.predict(model, X[~cal], batch=batch(~cal)).concentrations)

    assert error(jc.MCR(3), heat.__getitem__).mean() < 0.6 * error(jc.MCR(3)).mean()
    np.testing.assert_allclose(error(jc.UPLS(7)), [0.017, 0.008, 0.017], atol=1e-3)


@pytest.mark.slow
def test_batch_correction_halves_the_error():
    for key in range(10):
        data, steps = jc.simulate.biodiesel(key), [pp.Offset(), pp.MSC()]
        assert np.vstack([data.X_cal, data.X]).shape == (36, 1224)
        single, local = (twin_error(data, jc.MCR(2), steps, batch) for batch in (False, True))
        assert local < single / 2


@pytest.mark.slow
def test_the_constraint_rescues_the_minor_antioxidant():
    errors = []
    for key in range(10):
        data, steps = jc.simulate.antioxidant(key), [pp.SavitzkyGolay(11, 2, 1)]
        assert np.vstack([data.X_cal, data.X]).shape == (62, 151)
        errors.append([twin_error(data, jc.MCR(6, correlation=c), steps)[1] for c in (True, False)])
    constrained, classical = np.median(errors, axis=0)
    assert constrained < 6 and classical > 5 * constrained


def test_the_papers_joint_iteration_agrees_with_calibrate_and_predict():
    data = jc.simulate.biodiesel(0)
    X = pp.MSC()(pp.Offset()(np.vstack([data.X_cal, data.X])))
    line = jc.Correlation(np.vstack([data.Y_cal, data.Y * np.nan]), data.batch_cal + data.batch)
    joint = jc.mcr_als(X, 2, on_concentrations=[jc.NonNegative(), line])
    model = jc.calibrate(jc.MCR(2), X[:24], data.Y_cal, batch=data.batch_cal)
    found = jc.predict(model, X[24:], batch=data.batch).concentrations
    assert joint.status == 0
    np.testing.assert_allclose(joint.reports[0].concentrations[24:], found, rtol=0.02)


def test_demo_prints_found_against_true(capsys):
    assert main(["demo"]) == 0
    rows = re.findall(r"^test-\d+ +(\S+) ± \S+ \[(\S+)\]", capsys.readouterr().out, re.M)
    found, true = np.array(rows, float).T
    assert len(rows) == 12 and np.abs(true - found).max() < 1


@pytest.mark.slow
def test_collinear_spectra_converge_in_float32():
    data, steps = jc.simulate.biodiesel(0), [pp.Offset(), pp.MSC()]
    single, double = (
        jc.calibrate(jc.MCR(2), X, data.Y_cal, preprocess=steps, batch=data.batch_cal)
        for X in (np.float32(data.X_cal), data.X_cal)
    )
    assert single.status == 0
    lack = [model.fit.resolution.lack_of_fit for model in (single, double)]
    np.testing.assert_allclose(*lack, rtol=0.05)
