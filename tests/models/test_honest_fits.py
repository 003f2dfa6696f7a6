"""Standard errors under noise as instruments make it, and flags on fits of the wrong law."""

import jax
import numpy as np
import pytest
from helpers import names, peaks
from noises import KINDS, noisy

import jaxchem as jc

PH = np.linspace(2, 9, 25)
S = peaks(40, [0.25, 0.5, 0.75], 0.15)
SIGNAL = np.asarray(jc.AcidBase([4.2, 6.5], PH).profiles()) @ S


def replicates(model):
    def one(data):
        return jc.fit_hard_model(jc.core.validation.Complete(data), model)

    return jax.jit(lambda many: jax.lax.map(one, many))


@pytest.mark.slow
def test_intervals_cover_under_every_kind_of_noise_and_none_is_flagged(optimised):
    fitted = replicates(jc.AcidBase([4, 7], PH))
    for kind in KINDS:
        fits = jax.device_get(fitted(noisy(SIGNAL, kind, 1000)))
        covered = np.mean(np.abs(fits.model.pka - [4.2, 6.5]) < 1.96 * fits.errors["pka"])
        assert 0.92 <= covered <= (0.99 if kind in ("drift", "smoothed") else 0.98), kind
        assert np.mean(fits.status != 0) < 0.01, kind


def test_a_proton_too_few_is_unexplained_in_any_units_and_order():
    data, order = noisy(SIGNAL, "white", 1)[0], np.random.default_rng(0).permutation(25)
    for spectra, ph in (data, PH), (1e-6 * data, PH), (data[order], PH[order]):
        assert names(jc.fit_hard_model(spectra, jc.AcidBase([5], ph)).status) == ["UNEXPLAINED"]
    for exact in np.asarray(jc.AcidBase([4.5], PH).profiles()) @ S[:2], np.tile(S[0], (25, 1)):
        assert names(jc.fit_hard_model(exact, jc.AcidBase([5], PH)).status) != ["UNEXPLAINED"]


@pytest.mark.slow
def test_exchanged_rates_are_flagged_by_their_negative_spectrum(measured):
    run = measured("reaction-uvvis")

    def fitted(rates, data=run["X"][:, 100:301]):
        model = jc.FirstOrder([(0, 1), (1, 2)], rates, run["time_s"] / 60, [1, 0, 0])
        return jc.fit_hard_model(data, model)

    right, exchanged = fitted([0.2, 0.02]), fitted([0.02, 0.2])
    np.testing.assert_allclose(right.model.rates, [0.31127, 0.026183], rtol=1e-4)
    np.testing.assert_allclose(exchanged.model.rates, [0.026183, 0.31127], rtol=1e-4)
    assert names([right.status, exchanged.status]) == ["CONVERGED", "AMBIGUOUS"]
    assert fitted([0.2, 0.02], np.gradient(run["X"][:, 100:301], axis=1)).status == 0
