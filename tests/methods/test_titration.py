"""The results of Diewok et al., on measured titrations and on the simulated twin."""

import numpy as np
import pytest
from helpers import assert_portable, names

import jaxchem as jc

STEPS = [jc.preprocess.SavitzkyGolay(11, 2, 2)]
PKA = [[3.4, 5.1], [3.0, 4.3]]
ONE_PERCENT = 0.0016  # of the standard's root mean square


def one_standard(data, acid, **options):
    method, own = jc.Titration(PKA[acid], **options), slice(acid, acid + 1)
    return jc.calibrate(
        method, data.X_cal[own], data.Y_cal[own, acid], ph=data.ph_cal[own], preprocess=STEPS
    )


def table_3(data, **options):
    """Errors in % of the 18 determinations, and their statuses."""
    results = []
    for acid, true in enumerate(np.asarray(data.Y).T):
        found = jc.predict(one_standard(data, acid, **options), data.X, ph=data.ph)
        held = true > 0
        results.append([100 * (found.concentrations[held, 0] / true[held] - 1), found.status[held]])
    return np.hstack(results)


@pytest.fixture(scope="module")
def runs(measured):
    data = measured("sampl6-ph-titration")
    nm = data["wavelength_nm"]
    X = data["X"] - data["X"][:, (nm >= 480) & (nm <= 520)].mean(axis=1, keepdims=True)
    X = X[:, (nm >= 250) & (nm <= 450)]
    return [
        (X[rows], data["pH"][rows], data["total_conc_M"][rows], pka[~np.isnan(pka)])
        for rows, pka in zip(
            data["run"] == np.arange(6)[:, None], data["pKa_reference"], strict=True
        )
    ]


@pytest.mark.slow
def test_measured_pka_from_a_unit_off(runs):
    for X, ph, total, pka in runs:
        for offset in (-1, 1):
            fit = jc.fit_hard_model(X, jc.AcidBase(pka + offset, ph, total))
            assert fit.status == 0
            np.testing.assert_allclose(fit.model.pka, pka, atol=0.03)


@pytest.mark.slow
def test_measured_analyte_beside_a_measured_interferent(runs):
    other = jc.fit_hard_model(runs[0][0], jc.AcidBase(runs[0][3], *runs[0][1:3]))
    (X_cal, ph_cal), (X, ph) = ((x * (t[0] / t)[:, None], ph) for x, ph, t, _ in runs[1:3])
    model = jc.calibrate(jc.Titration([4.0]), [X_cal], [runs[1][2][0]], ph=[ph_cal])
    added = jc.AcidBase(other.model.pka, ph, runs[0][2][0]).profiles() @ other.spectra
    found = jc.predict(model, [X, X + added], ph=ph)
    assert not found.status.any() and found.interferents[1] >= 2
    np.testing.assert_allclose(found.concentrations[:, 0], runs[2][2][0], rtol=0.05)


@pytest.mark.slow
def test_table_3_over_twenty_keys():
    errors, status = np.hstack(
        [table_3(jc.simulate.acids(key, noise=ONE_PERCENT)) for key in range(20)]
    )
    assert errors.size == 360 and np.abs(errors).max() < 3 and not status.any()


@pytest.mark.slow
def test_table_3_at_one_percent_of_the_peak():
    errors, _ = np.hstack([table_3(jc.simulate.acids(key)) for key in range(20)])
    assert np.sqrt(np.mean(errors**2)) < 2.5 and np.abs(errors).max() < 12


@pytest.mark.slow
def test_misfit_far_below_the_signal_does_not_pass_unflagged():
    errors, status = np.hstack([table_3(jc.simulate.acids(key, noise=1e-5)) for key in range(10)])
    assert np.abs(errors[status == 0]).max() < 1 and np.mean(status == 0) > 0.8


@pytest.mark.slow
def test_the_papers_two_steps(optimised):
    errors, status = table_3(jc.simulate.acids(0, noise=ONE_PERCENT), two_steps=True)
    assert np.median(np.abs(errors)) < 3 and np.abs(errors[status == 0]).max() < 6


def test_soft_modelling_alone_depends_on_its_start():
    data = jc.simulate.acids(0, noise=ONE_PERCENT)
    mixture, standard = STEPS[0](data.X[4:5])[0], STEPS[0](data.X_cal[:1])[0, :33]
    fractions = [jc.AcidBase(p, ph).profiles() for p, ph in zip(PKA, [data.ph[4]] * 2, strict=True)]
    pure = np.pad(jc.AcidBase(PKA[0], data.ph_cal[0, :33]).profiles(), ((0, 0), (0, 3)))
    rules = [jc.NonNegative(), jc.Known(pure, submatrices=[1])]
    for ratio in (0.3, 6):
        start = [np.hstack([ratio * fractions[0], fractions[1]]), pure]
        fit = jc.mcr_als(
            [mixture, standard], concentrations=start, on_concentrations=rules, on_spectra=[]
        )
        found = 1.5 * fit.concentrations[:35, :3].sum(axis=1).mean()
        assert abs(found / data.Y[4, 0] - 1) > 0.2


@pytest.mark.slow
def test_two_analytes_from_lists_of_runs_in_float32():
    data = jc.simulate.acids(1, noise=ONE_PERCENT)

    def ragged(X, ph):
        return zip(
            *((np.float32(x[p == p]), p[p == p]) for x, p in zip(X, ph, strict=True)), strict=True
        )

    (X_cal, ph_cal), (X, ph) = ragged(data.X_cal, data.ph_cal), ragged(data.X, data.ph)
    model = jc.calibrate(jc.Titration(PKA), X_cal, data.Y_cal, ph=ph_cal, preprocess=STEPS)
    X[5][3, 50:60] = np.nan
    found = jc.predict(model, X, ph=ph)
    assert found.concentrations.dtype == np.float32 and not found.status.any()
    assert found.interferents[:4].tolist() == [1, 1, 2, 2] and found.interferents[4:].max() <= 1
    np.testing.assert_allclose(found.concentrations, data.Y, atol=0.03)
    np.testing.assert_array_equal(np.isnan(found.pka[:, 2]), data.Y[:, 1] == 0)
    np.testing.assert_allclose(found.pka[4:], np.tile([3.4, 5.11, 2.98, 4.34], (7, 1)), atol=0.25)


@pytest.mark.slow
def test_a_pka_beyond_the_allowed_drift_is_flagged():
    data = jc.simulate.acids(0, noise=ONE_PERCENT)
    shifted = data.ph + 0.9 * (np.arange(11)[:, None] == 1)
    found = jc.predict(one_standard(data, 0), data.X, ph=shifted)
    assert found.status[1] != 0 and names(found.status[:1]) == ["CONVERGED"]


def test_an_impure_standard_and_a_run_that_misses_the_pka_are_flagged():
    data = jc.simulate.acids(0, noise=ONE_PERCENT)
    assert one_standard(data._replace(X_cal=data.X[6:8], ph_cal=data.ph[6:8]), 0).status != 0
    alkaline = np.where(data.ph[..., None] > 5.4, data.X, np.nan)
    assert jc.predict(one_standard(data, 0), alkaline, ph=data.ph).status.all()


def test_lowers_for_accelerators():
    data = jc.simulate.acids(0)

    def run(X, Y, ph, pka):
        method = jc.Titration(pka, two_steps=True, ratios=pka)
        return jc.predict(jc.calibrate(method, X, Y, ph=ph), X, ph=ph)

    assert_portable(run, data.X_cal[:1], data.Y_cal[:1, 0], data.ph_cal[:1], PKA[0])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"ph": None}, "Titration needs ph"),
        ({"ph": np.ones(7)}, r"ph must be \(rows,\) = \(8,\)"),
        (
            {"X": [np.ones((8, 5))], "ph": [np.ones(7)]},
            r"ph\[0\] must be one value a row of X\[0\]",
        ),
        ({"ph": np.r_[np.ones(7), np.nan]}, "ph is NaN in row 7 of sample 0"),
        ({"method": jc.Titration(PKA)}, "2 acids, but Y has 1"),
        ({"method": jc.BLLS()}, "no use for ph"),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    usual = {"method": jc.Titration([4]), "X": np.ones((1, 8, 5)), "Y": [1], "ph": np.arange(8)}
    with pytest.raises(ValueError, match=message):
        jc.calibrate(**{**usual, **arguments})
