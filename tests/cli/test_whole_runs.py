"""Whole chromatograms as exported: their own axes, blanks, windows and internal standards."""

import numpy as np
import pandas as pd
import pybaselines
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxchem as jc
from bench.accuracy.moving import LACTOSE, quantified, write_lactose
from bench.datasets import write_aldehydes, write_traces
from bench.runs import spectra
from jaxchem.cli import main
from jaxchem.cli.choices import _has_more_spectra

pp, Measurement = jc.preprocess, jc.io.Measurement
TIME = np.arange(400) / 100
A, B, ADDED, OTHER, FRONT = range(5)


def whole_runs(amounts, channels, volumes=1.0):
    """Simulated: two analytes, an internal standard, a compound between them, a solvent front."""
    rng = np.random.default_rng(0)
    amounts = np.column_stack([(np.array(amounts).T * volumes).T, np.full(len(amounts), 3)])
    centres = np.array([1.2, 3.0, 3.15, 2.1, 0.3]) + rng.normal(0, 0.01, (len(amounts), 1))
    elution = np.exp(-0.5 * ((TIME - centres[..., None]) / 0.025) ** 2)
    pure = spectra(rng, 5, 10)[:, :channels] if channels > 1 else np.ones((5, 1))
    X = np.einsum("nk,nkt,kc->ntc", amounts, elution, pure)
    X += (np.sin(TIME / 2) * rng.normal(0.3, 0.02, (len(X), 1)))[..., None]
    return np.squeeze(X + rng.normal(0, 0.001, X.shape))


STANDARDS = [[0.3, 0, 0, 0], [1, 0, 0, 0], [0, 0.4, 0, 0], [0, 1, 0, 0]]
TESTS = [[0.5, 0.7, 0, 2], [0.8, 0.2, 0, 1]]


def sheet_of(folder, amounts, roles, channels, volumes=1.0, **more):
    columns = {"role": roles, "A": np.array(amounts)[:, A], "B": np.array(amounts)[:, B], **more}
    return write_traces(TIME, whole_runs(amounts, channels, volumes), columns, folder)


@pytest.mark.parametrize("channels", [1, 10])
@pytest.mark.slow
def test_peaks_outside_the_windows_are_no_interferents(tmp_path, channels):
    roles = ["standard"] * 4 + ["test"] * 2 + ["blank"]
    sheet = sheet_of(tmp_path, [*STANDARDS, *TESTS, [0] * 4], roles, channels)
    found, true, flagged, printed = quantified(sheet)
    np.testing.assert_allclose(found, true, atol=0.005)
    assert not flagged.any() and "because" in printed and "blank is subtracted" in printed
    assert not pd.read_csv(tmp_path / "results/concentrations.csv").interferents.any()

    assert main(["calibrate", str(sheet), "-o", str(tmp_path / "model")]) == 0
    blank, windows = (model := jc.load(tmp_path / "model")).preprocess
    assert [
        [start < apex < stop for start, stop in windows.spans] for apex in (30, 120, 210, 300)
    ] == [[False, False], [True, False], [False, False], [False, True]]
    files = [jc.io.read(tmp_path / f"{row}.csv") for row in (4, 5, 6)]
    np.testing.assert_allclose(blank.signal, files[2].values)
    np.testing.assert_allclose(jc.predict(model, files[:2]).concentrations, found, atol=1e-9)


@pytest.mark.slow
def test_a_peak_under_an_analyte_in_a_single_trace_is_flagged():
    X = whole_runs([*STANDARDS, [0.5, 0.7, 0, 2], [0.5, 0.7, 0.5, 0]], 1)
    model = jc.calibrate(jc.UPLS(2), X[:4], np.array(STANDARDS)[:, :2], preprocess=pp.Windows())
    assert jc.predict(model, X[4:]).status.tolist() == [0, jc.Status.UNEXPLAINED]


@pytest.mark.parametrize("channels", [1, 10])
@pytest.mark.slow
def test_an_internal_standard_with_one_standard_an_analyte(tmp_path, channels, capsys):
    amounts = np.array(
        [[1, 0, 0.5, 0], [0, 1, 0.5, 0], [0.5, 0.7, 0.5, 1], [0.8, 0.2, 0.9, 1], [0] * 4]
    )
    roles, volumes = ["standard"] * 2 + ["test"] * 2 + ["blank"], np.array([0.5, 1.6, 2, 0.4, 1])
    sheet = sheet_of(tmp_path, amounts, roles, channels, volumes, Added=amounts[:, ADDED])
    found, true, flagged, _ = quantified(sheet, "--internal-standard", "added")
    np.testing.assert_allclose(found, true, atol=0.01)
    assert not flagged.any()

    model, again = str(tmp_path / "model"), str(tmp_path / "again")
    assert main(["calibrate", str(sheet), "--internal-standard", "Added", "-o", model]) == 0
    assert main(["predict", model, str(sheet), "-o", again]) == 0
    table = pd.read_csv(f"{again}/concentrations.csv").query("role == 'test'")
    np.testing.assert_allclose(table.concentration, found.ravel())
    assert main(["predict", model, str(tmp_path / "2.csv"), "-o", again, "--force"]) == 0
    assert 'taken to hold 0.5 of "Added"' in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--internal-standard C", 'no column "C"'),
        ("--internal-standard B", '"0.csv" needs an amount of "B" above zero'),
        ("--crop time=1", "must be AXIS=FROM:TO"),
        ("--crop time=7:9", "runs from 0 to 3.99"),
        ("--crop mass=1:2", 'no one axis by "mass"'),
    ],
)
def test_bad_options_name_their_cause(tmp_path, capsys, options, message):
    sheet = sheet_of(tmp_path, STANDARDS, ["standard"] * 4, 10)
    assert main(["quantify", str(sheet), "-o", str(tmp_path / "out"), *options.split()]) == 2
    assert message in capsys.readouterr().err


def test_resolve_takes_a_crop(tmp_path):
    sheet_of(tmp_path, TESTS, ["test"] * 2, 10)
    files, out = [str(tmp_path / f"{row}.csv") for row in (0, 1)], tmp_path / "out"
    assert (
        main(["resolve", *files, "--crop", "time=1:1.4", "--crop", "nm=:205", "-o", str(out)]) < 2
    )
    places = pd.read_csv(out / "profiles.csv").groupby("mode", sort=False).place
    assert places.min().tolist() == [1, 1, 200] and places.max().tolist() == [1.4, 1.4, 205]


@pytest.mark.slow
def test_measured_aldehydes_as_exported(measured, tmp_path, capsys):
    found, true, flagged, _ = quantified(
        write_aldehydes(measured("knoevenagel-hplc-dad"), tmp_path)
    )
    assert np.sqrt(np.mean((found - true) ** 2)) <= 0.015 and np.abs(found - true).max() <= 0.05
    assert flagged[:, 0].sum() <= 3 and capsys.readouterr().err.count("interpolated") == 1


def test_one_saturated_vial_does_not_change_the_method(measured):
    data = measured("knoevenagel-hplc-dad")
    runs = data["X"][:, np.abs(data["time_min"][1] - 0.915) < 0.055].astype(float)
    assert not _has_more_spectra(runs[1:13], 3)  # the second is the wrong vial
    assert _has_more_spectra(runs[15:27], 2)  # a third compound, in four standards


@pytest.mark.slow
def test_measured_lactose_from_single_traces(measured, tmp_path):
    found, _, flagged, _ = quantified(write_lactose(measured("lactose-hplc"), tmp_path))
    np.testing.assert_allclose(found[:, 0], LACTOSE, atol=0.01)
    assert not flagged.any()


def trace(amount, time, unit="min"):
    return Measurement(amount * np.exp(-0.5 * ((time - 2) / 0.1) ** 2), (time,), ("time",), (unit,))


def test_measurements_are_put_on_the_standards_grid():
    standards = [trace(a, TIME[: 400 - 3 * a] + 0.003 * a) for a in (1, 2, 3)]
    with pytest.warns(UserWarning, match="interpolated to 392 points from 0.003 to 3.913"):
        model = jc.calibrate(jc.UPLS(1), standards, [1, 2, 3])
    samples = [trace(1.5, np.arange(0.001, 5, 0.013)), trace(2.5, TIME[:300][::-1])]
    with pytest.warns(UserWarning, match="interpolated"):
        found = jc.predict(model, samples)
    np.testing.assert_allclose(found.concentrations[:, 0], [1.5, 2.5], atol=1e-4)
    for sample, message in [
        (trace(1, TIME + 10), "400 points from 10 to 13.99, not 392"),
        (trace(1, TIME, "s"), "in s, not min"),
        (trace(1, 60 * TIME, ""), "from 0 to 239.4, not"),
    ]:
        with pytest.raises(ValueError, match=message):
            jc.predict(model, [sample])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_curved_baseline_is_that_of_pybaselines(dtype):
    X = whole_runs(TESTS, 1)
    expected = [pybaselines.Baseline().arpls(x, lam=(100 / 2 / np.pi) ** 4)[0] for x in X]
    found = pp.CurvedBaseline()(X.astype(dtype))
    np.testing.assert_allclose(X - found, expected, atol=1e-5)
    X[:, 180:190] = np.nan
    np.testing.assert_allclose(pp.CurvedBaseline()(X), found + 0 * X, atol=2e-3)


@given(st.integers(0, 10_000), st.floats(1.2, 6), st.integers(-6, 6))
def test_spikes_go_and_peaks_stay(seed, width, power):
    rng = np.random.default_rng(seed)
    clean = np.exp(-0.5 * ((np.arange(120) - rng.uniform(50, 70)) / width) ** 2)
    clean = (clean + rng.normal(0, 1e-3, 120)) * 10.0**power
    spiked, first = clean.copy(), rng.integers(0, 15)
    spiked[[first, first + 95, first + 96]] += np.array([-0.3, 2, 1]) * 10.0**power
    np.testing.assert_array_equal(pp.Despike()(clean), clean)
    np.testing.assert_allclose(pp.Despike()(spiked), clean, atol=0.04 * 10.0**power)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pp.Crop([(5, 2)]), "in order and apart"),
        (lambda: pp.Crop([(0.8, 1.0)]), "whole points"),
        (lambda: pp.Crop((0, 500))(TIME), "past the 400 points"),
        (lambda: pp.Windows()(TIME), "pass it to calibrate"),
        (lambda: pp.Blank(TIME[:9])(TIME), "Blank reference"),
        (lambda: pp.Despike()(TIME[:5]), "needs 8 points"),
        (lambda: pp.CurvedBaseline(1), "at least 4"),
    ],
)
def test_bad_steps_name_their_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
