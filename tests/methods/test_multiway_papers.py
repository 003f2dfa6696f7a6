"""Second-order calibration on measured data, and on the twins of the two papers."""

import jax
import numpy as np
import pytest

import jaxchem as jc


@pytest.mark.slow
def test_measured_isomers_need_two_species(measured):
    data = measured("fia-hba")
    errors = []
    for species in (2, 1):
        model = jc.calibrate(jc.BLLS(species), data["X_standards"], data["Y_standards"])
        found = jc.predict(model, data["X"], interferents="auto" if species == 2 else 0)
        errors.append(jc.merit.relative_error(data["Y"], found.concentrations).max())
        assert species == 1 or not (found.status.any() or found.interferents.any())
    assert errors[0] <= 3.5 and errors[1] > 30


@pytest.mark.parametrize("method", [jc.BLLS(), jc.PARAFAC(), jc.UPLS(1, center=False)], ids=repr)
@pytest.mark.slow
def test_measured_amino_acids_from_one_standard(measured, method):
    data = measured("amino-eem")
    X, Y = data["X"], data["Y"]
    for acid, allowed in enumerate([0.05, 0.05, 0.15]):
        found = jc.predict(jc.calibrate(method, X[[acid]], Y[[acid], acid]), X[3:])
        assert found.interferents.tolist() == [2, 2] and not found.status.any()
        np.testing.assert_allclose(found.concentrations[:, 0], Y[3:, acid], rtol=allowed)


@pytest.mark.slow
def test_measured_misfit_is_not_taken_for_an_interferent_unflagged(measured):
    data = measured("amino-eem")
    steps = [jc.preprocess.MaskScatter(data["emission_nm"], data["excitation_nm"], raman=None)]
    model = jc.calibrate(
        jc.UPLS(1, center=False), data["X"][:1], data["Y"][:1, 0], preprocess=steps
    )
    found = jc.predict(model, data["X"][3:])
    close = np.isclose(found.concentrations[:, 0], data["Y"][3:, 0], rtol=0.05, atol=0)
    assert (close | (found.status != 0)).all() and close.any()


@pytest.mark.slow
def test_a_thousand_drinks_end_in_the_right_minimum(optimised):
    data = jc.simulate.drinks(0, samples=1000)
    assert data.X_cal.shape == (24, 206, 76)
    model = jc.calibrate(jc.BLLS(2), data.X_cal, data.Y_cal)
    found = jc.predict(model, data.X)
    assert np.mean(found.interferents == 2) >= 0.95 and not found.status.any()
    assert np.abs(found.concentrations - data.Y).max() < 0.25
    # No sample fits worse than it does at its true concentrations.
    rows, times = (np.reshape(p, (-1, 4, 2)) for p in model.fit.profiles)
    signals = np.einsum("ias,jas->aij", rows, times)
    at_truth, at_found = (
        np.sum(np.linalg.svd(data.X - np.tensordot(y, signals, 1), compute_uv=False)[:, 2:] ** 2, 1)
        for y in (data.Y, found.concentrations)
    )
    assert (at_found <= at_truth).all()


@pytest.mark.parametrize("method", [jc.UPLS(), jc.NPLS(4)], ids=["UPLS", "NPLS"])
@pytest.mark.slow
def test_oils_need_residual_trilinearisation(method):
    data = jc.simulate.oils(0)
    assert data.X_cal.shape == (25, 61, 8, 30)
    model = jc.calibrate(method, data.X_cal, data.Y_cal)
    found, plain = jc.predict(model, data.X), jc.predict(model, data.X, interferents=0)
    assert (found.interferents == 1).all() and np.mean(found.status == 0) > 0.8
    assert jc.merit.rep(data.Y, found.concentrations).max() <= 6
    assert jc.merit.rep(data.Y, plain.concentrations).mean() > 20 and plain.status.all()


@pytest.mark.slow
def test_measured_ternary_mixtures_say_when_they_are_far_off(measured):
    data, errors = measured("fia-hba"), []
    for j, true in enumerate(data["Y"][9:].T):
        model = jc.calibrate(jc.BLLS(2), data["X_standards"][[j]], data["Y_standards"][[j], j])
        found = jc.predict(model, data["X"][9:])
        error = np.abs(found.concentrations[:, 0] - true)
        assert ((error <= 1.96 * found.std[:, 0]) | (found.status != 0)).all()
        errors.append(error / true)
    assert np.median(errors) > 0.2


@pytest.mark.slow
def test_an_analyte_of_the_interferents_rank_does_not_run_away():
    study = jax.random.split(jax.random.key(0), 1)[0]
    for key, index in (29, 46), (58, 34), (jax.random.fold_in(study, 707), 85):
        data = jc.simulate.drinks(key, samples=100)
        model = jc.calibrate(jc.BLLS(2), data.X_cal, data.Y_cal)
        found = jc.predict(model, data.X[index, None], interferents=2)
        np.testing.assert_allclose(found.concentrations[0], data.Y[index], atol=0.3)


@pytest.mark.slow
def test_misfit_under_broad_bands_is_no_baseline():
    """Each excitation of `oils` has its own jitter, which no shift of a whole run explains."""
    data = jc.simulate.oils(samples=100)
    found = jc.predict(jc.calibrate(jc.BLLS(), data.X_cal, data.Y_cal), data.X)
    assert not found.shifts.any() and (jc.merit.rep(data.Y, found.concentrations) < 2).all()


@pytest.mark.slow
def test_components_of_mere_noise_hide_no_interferent():
    """Four are real. Cross-validation often takes one more."""
    data = jc.simulate.drinks(samples=24)
    found = jc.predict(jc.calibrate(jc.UPLS(7), data.X_cal, data.Y_cal, shifts=False), data.X)
    assert np.all(found.interferents == 2) and not np.any(found.status)
    np.testing.assert_allclose(found.concentrations, data.Y, atol=0.2)
