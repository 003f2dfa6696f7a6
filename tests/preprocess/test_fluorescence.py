"""Corrections of fluorescence, against eemR's printed figures, SciPy and simulated truth."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import PchipInterpolator

import jaxchem as jc
from jaxchem.cli import main
from jaxchem.preprocess import InnerFilter, InterpolateScatter, MaskScatter, RamanUnits

RANGES = [(1.0112, 1.5546), (1.0061, 1.3124), (1.0160, 2.3713)]


def write(path, values, *axes):
    pd.DataFrame(values, *axes).to_csv(path, header=len(axes) > 1)


def test_river_water_as_published_by_steps_and_from_a_sheet(measured, tmp_path):
    data = measured("dom-eem")
    X, axes = data["X"], (data["emission_nm"], data["excitation_nm"])
    raman = RamanUnits(*axes, data["blank"])
    inner = InnerFilter(*axes, data["absorbance"], data["absorbance_nm"])
    factors = np.asarray(inner(np.ones_like(X)))
    assert raman.area == pytest.approx(9.540904, abs=5e-7)
    np.testing.assert_allclose([(f.min(), f.max()) for f in factors], RANGES, atol=5e-5)
    expected = raman(inner(jc.preprocess.Blank(data["blank"])(X)))
    for turn in 1, -1:
        for name, matrix in zip("012w", [*X, data["blank"]], strict=True):
            write(tmp_path / f"{name}.csv", matrix.transpose((0, 1)[::turn]), *axes[::turn])
        for index, spectrum in enumerate(data["absorbance"]):
            write(tmp_path / f"a{index}.csv", 5 * spectrum[::-1], data["absorbance_nm"][::-1])
        rows = "".join(f"{i}.csv,w.csv,a{i}.csv,5,w.csv\n" for i in range(3))
        (tmp_path / "sheet.csv").write_text("file,Blank,Absorbance,Path length (cm),Raman\n" + rows)
        sheet = jc.io.read_sheet(tmp_path / "sheet.csv")
        found = sheet.X.values.transpose(0, *(1, 2)[::turn])
        np.testing.assert_allclose(found, expected, atol=1e-10)
        assert sheet.analytes == ()


EM, EX, NM = np.arange(290.0, 530, 6), np.arange(250.0, 370, 10), np.arange(240.0, 600, 2)


def band(axis, centres, width):
    return np.exp(-(((axis[:, None] - np.array(centres)) / width) ** 2))


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.slow)])
def test_scatter_is_bridged_as_scipy_does(dtype):
    em = np.sort(np.random.default_rng(0).uniform(230, 800, 200))
    true = band(em, [420], 70) @ band(EX, [320], 60).T
    hidden = np.isnan(MaskScatter(em, EX)(true[None])[0])
    X = np.where(hidden, 100, true).astype(dtype)
    X[5, -1] = np.nan
    found = np.asarray(InterpolateScatter(em, EX)(X[None])[0])
    assert found.dtype == dtype and np.argwhere(np.isnan(found)).tolist() == [[5, 11]]
    for column in range(11):
        seen = ~hidden[:, column]
        peer = PchipInterpolator(em[seen], true[seen, column])(em)
        np.testing.assert_allclose(found[:, column], peer, atol=1e-5)
    turned = InterpolateScatter(em[::-1], EX, axes=(1, 0))(X[::-1].T[None])[0]
    np.testing.assert_allclose(turned.T[::-1], found, atol=1e-6)


@pytest.mark.slow
def test_scatter_at_the_ends_falls_to_zero_or_holds():
    step = InterpolateScatter(np.arange(295.0, 606, 5), [300.0], raman=None)
    X = np.ones((1, 63, 1))
    found = step(X)[0, :, 0]
    np.testing.assert_allclose(found[:5], [0, 0, 1 / 3, 2 / 3, 1])
    np.testing.assert_allclose(found[4:], 1)
    assert np.isfinite(jax.grad(lambda X: step.apply(X).sum())(X)).all()


def test_corrections_that_cannot_be_right_are_refused():
    X, absorbance = np.ones((3, len(EM), len(EX))), np.full((3, len(NM)), 0.1)
    with pytest.raises(ValueError, match="runs from 300 to 598 nm, and must cover 290"):
        InnerFilter(EM, EX, absorbance[:, 30:], NM[30:])
    with pytest.raises(ValueError, match="is this transmittance"):
        InnerFilter(EM, EX, 900 * absorbance, NM)
    with pytest.warns(UserWarning, match="dilute"):
        InnerFilter(EM, EX, 9 * absorbance, NM)
    with pytest.raises(ValueError, match="3 spectra for 2 samples"):
        InnerFilter(EM, EX, absorbance, NM)(X[:2])
    with pytest.raises(ValueError, match="which a model cannot use"):
        jc.calibrate(jc.UPLS(1), X, [1.0, 2, 3], preprocess=InnerFilter(EM, EX, absorbance, NM))
    with pytest.raises(ValueError, match="must cover 350"):
        RamanUnits(EM, EX[:5], X[0, :, :5])
    with pytest.raises(ValueError, match="Raman area is -56"):
        RamanUnits(EM, EX, -X[0])


AMOUNTS = np.random.default_rng(1).uniform(0.2, 1, (6, 2))


@pytest.fixture
def laboratory(tmp_path, monkeypatch):
    """Two simulated fluorophores that absorb their own light, under a lamp that changes daily."""
    monkeypatch.chdir(tmp_path)
    rng, rows = np.random.default_rng(0), ["sample,file,blank,absorbance,raman,A"]
    emission, excitation = band(EM, [350, 440], 35), band(EX, [280, 330], 30)
    water = np.outer(np.interp(EM, [380, 398, 416], [0, 1 / 18, 0]), np.ones(len(EX)))
    for i, amounts in enumerate(AMOUNTS):
        lamp, absorbance = 1 + i / 3, band(NM, [280, 330], 30) @ (0.4 * amounts)
        lost = np.add.outer(*(np.interp(axis, NM, absorbance) for axis in (EM, EX))) / 2
        matrix = (emission * amounts) @ excitation.T / 10**lost + water
        write(f"s{i}.csv", lamp * matrix + rng.normal(0, 1e-4, matrix.shape), EM, EX)
        write(f"w{i}.csv", lamp * water, EM, EX)
        write(f"a{i}.csv", absorbance, NM)
        rows.append(f"s{i},s{i}.csv,w{i}.csv,a{i}.csv,w{i}.csv,{amounts[0] if i < 5 else ''}")
    (tmp_path / "sheet.csv").write_text("\n".join(rows))
    return rows


def test_a_sheet_names_what_it_cannot_correct(laboratory, tmp_path):
    def problem(old, new):
        (tmp_path / "b.csv").write_text("\n".join(laboratory).replace(old, new))
        return jc.io.read_sheet("b.csv").problems[5]

    assert "line 7, column 4: name its absorbance file" in problem("a5.csv", "")
    assert "w5.csv: an absorbance must be one spectrum" in problem("a5.csv", "w5.csv")
    assert "a5.csv: its shape is" in problem("s5.csv,w5.csv", "s5.csv,a5.csv")
    assert problem("a5.csv", "none") == ""
    (tmp_path / "b.csv").write_text("file,absorbance,blank\ns0.csv,0.5,2\n")
    assert jc.io.read_sheet("b.csv").analytes == ("absorbance", "blank")


@pytest.mark.slow
def test_resolve_reports_fmax_in_raman_units_and_writes_openfluor(laboratory, tmp_path, capsys):
    line = ["resolve", "sheet.csv", "--components", "2", "--openfluor"]
    assert main(line) == 2 and "needs --method parafac" in capsys.readouterr().err
    assert main([*line, "--method", "parafac"]) == 0
    fmax = pd.read_csv("results/fmax.csv", index_col="sample")
    text = (tmp_path / "results/openfluor.txt").read_text().splitlines()
    assert text[1] == "# Fluorescence Model" and "nSample\t6" in text and text[5] == "email\t"
    table = pd.DataFrame([row.split("\t") for row in text[23:]]).set_index(0).astype(float)
    order = np.argsort(table.loc["Em"].values[:, 1:].argmax(axis=0))
    for mode, axis, true in (
        ("Ex", EX, band(EX, [280, 330], 30)),
        ("Em", EM, band(EM, [350, 440], 35)),
    ):
        np.testing.assert_array_equal(table.loc[mode, 1], axis)
        np.testing.assert_allclose(table.loc[mode].values[:, 1 + order], true, atol=1e-3)
    assert list(fmax.index) == [f"s{i}" for i in range(6)]
    np.testing.assert_allclose(fmax.values[:, order], AMOUNTS, rtol=5e-3)


@pytest.mark.slow
def test_a_model_of_corrected_standards_refuses_raw_samples(laboratory, tmp_path, capsys):
    steps = "--preprocess", "InterpolateScatter(raman=None)"
    assert main(["calibrate", "sheet.csv", "--method", "UPLS(3)", *steps]) == 0
    assert main(["predict", "model.jcm", "s5.csv"]) == 2
    assert "corrected (blank, inner filter, Raman units)" in capsys.readouterr().err
    assert main(["predict", "model.jcm", "sheet.csv"]) == 0
    found = pd.read_csv("results/concentrations.csv").concentration
    np.testing.assert_allclose(found, AMOUNTS[:, 0], rtol=0.01)
    assert "Selectivity ratio of A" in (tmp_path / "results/report.html").read_text("utf-8")


def test_steps_on_the_command_line_name_their_files(laboratory):
    texts = "Blank('w3.csv')", "InnerFilter('a3.csv')", "RamanUnits('w3.csv')"
    X = jc.io.read(["s3.csv"]).values
    for step in jc.cli.specs.steps_from(texts, (EM, EX)):
        X = step(X)
    np.testing.assert_allclose(X[0], jc.io.read_sheet("sheet.csv").X.values[3], atol=1e-12)
