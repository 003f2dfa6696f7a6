"""Images, against the same pixels as a matrix, and against simulated truth."""

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import assert_gradient, assert_portable

import jaxchem as jc
from bench.accuracy.images import correlations, raman_map
from jaxchem.cli import main

CUBE, MAPS, SPECTRA = raman_map(0, 16, 60)
NN = jc.NonNegative()


def test_masked_pixels_are_left_out_and_the_rest_is_the_fit_of_a_matrix():
    cube, options = CUBE.copy(), {"spectra": SPECTRA + 0.05, "max_iter": 30}
    cube[2:6, 3:9] = np.nan
    seen = ~np.isnan(cube[..., 0])
    rules = {"on_concentrations": [NN, jc.Closure(MAPS.sum(axis=2))]}
    fit = jc.mcr_als(jc.io.Measurement(cube), image=True, **rules, **options)
    flat = jc.mcr_als(
        cube[seen], on_concentrations=[NN, jc.Closure(MAPS.sum(axis=2)[seen])], **options
    )
    assert fit.concentrations.shape == (16, 16, 3) and np.isnan(fit.concentrations[~seen]).all()
    np.testing.assert_allclose(fit.concentrations[seen], flat.concentrations, atol=1e-6)
    np.testing.assert_allclose(fit.lack_of_fit, flat.lack_of_fit, rtol=1e-6)


def test_several_images_share_spectra_of_which_one_is_known():
    known, parts = jc.Known(SPECTRA[1], components=[1]), [CUBE[:10], CUBE[10:, :12].copy()]
    parts[1][0, 0, :5] = np.nan
    fit = jc.mcr_als(parts, 3, image=True, on_spectra=[NN, known])
    first, second = fit.concentrations_by_submatrix
    assert fit.status == 0 and (first.shape, second.shape) == ((10, 16, 3), (6, 12, 3))
    assert np.corrcoef(second[..., 1].ravel(), MAPS[10:, :12, 1].ravel())[0, 1] > 0.99
    np.testing.assert_array_equal(fit.spectra[1], SPECTRA[1])


def test_smooth_acts_in_both_directions_as_the_closed_form_does():
    cube, strength = CUBE[:7, :9], 3.0
    rules = {"on_concentrations": [jc.Smooth(strength)], "on_spectra": [jc.Known(SPECTRA[:1])]}
    fit = jc.mcr_als(cube, 1, image=True, tol=1e-16, **rules)
    down, across = (np.diff(np.eye(n), 2, axis=0) for n in (7, 9))
    bends = np.kron(down.T @ down, np.eye(9)) + np.kron(np.eye(7), across.T @ across)
    plain = cube.reshape(63, -1) @ SPECTRA[0] / np.sum(SPECTRA[0] ** 2)
    expected = np.linalg.solve(np.eye(63) + strength * bends, plain)
    np.testing.assert_allclose(fit.concentrations.ravel(), expected, atol=1e-6)


@pytest.mark.slow
def test_an_image_is_differentiated_and_lowers_for_accelerators():
    def resolved(cube):
        fit = jc.mcr_als(cube, spectra=SPECTRA, image=True, tol=1e-16, max_iter=20_000)
        return (jax.numpy.nan_to_num(fit.concentrations) @ fit.spectra)[4], fit.lack_of_fit

    cube = CUBE[:8].copy()
    cube[0, 0] = np.nan
    assert_gradient(resolved, cube, step=1e-6, within=1e-3)
    assert_portable(lambda cube: jc.mcr_als(cube, 3, image=True).spectra, CUBE)


def test_one_command_takes_a_map_from_a_file_to_its_components(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cube, maps, _ = raman_map(1)
    cube[:4, :7] = np.nan
    np.save("map.npy", cube)
    assert main(["resolve", "map.npy"]) == 0
    table = pd.read_csv("results/maps.csv").sort_values(["y", "x"])
    assert list(table)[3:] == ["component 1", "component 2", "component 3"]
    assert correlations(table.iloc[:, 3:].to_numpy(), maps).min() > 0.99
    assert (tmp_path / "results/report.html").read_text("utf-8").count("<figure>") == 8
    assert main(["resolve", "map.npy"]) == 2  # nothing is overwritten


@pytest.mark.parametrize("kind", ["envi", "text"])
def test_an_instruments_map_keeps_its_directions(kind, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cube, shifts = CUBE[:10], 400 + 20 * np.arange(60)
    if kind == "envi":
        cube.astype("<f8").tofile("map.img")
        sizes = "lines = 10\nsamples = 16\nbands = 60\ndata type = 5\ninterleave = bip"
        (tmp_path / "map.hdr").write_text(f"ENVI\n{sizes}\n")
    else:
        y, x, shift = np.meshgrid(2.0 * np.arange(10), 5.0 * np.arange(16), shifts, indexing="ij")
        table = np.column_stack([each.ravel() for each in (x, y, shift, cube)])
        np.savetxt("map.txt", table, "%.6f", "\t", header="#X\t#Y\t#Wave\t#Intensity", comments="")
    assert main(["resolve", "map.hdr" if kind == "envi" else "map.txt"]) == 0
    table = pd.read_csv("results/maps.csv").sort_values(["y", "x"])
    assert (table.y.nunique(), table.x.nunique()) == (10, 16)
    assert correlations(table.iloc[:, 3:].to_numpy(), MAPS[:10]).min() > 0.95  # few pure pixels


def test_each_map_is_drawn_the_right_way_up():
    from matplotlib.figure import Figure

    fit = jc.mcr_als(CUBE[:10], 3, image=True)
    axes = jc.plot.maps(fit, names=["a", "b", "c"], ax=Figure().subplots(1, 3))
    np.testing.assert_array_equal(axes[2].images[0].get_array(), fit.concentrations[..., 2])
    assert [ax.get_title() for ax in axes] == ["a", "b", "c"]


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: jc.mcr_als(CUBE, 3), "for an image image=True"),
        (lambda: jc.mcr_als(CUBE[0], 3, image=True), r"must be \(y, x, channels\)"),
        (lambda: jc.mcr_als([CUBE, CUBE[..., 1:]], 3, image=True), "the same channels"),
        (lambda: jc.mcr_als(CUBE * np.nan, 3, image=True), "every pixel"),
        (lambda: jc.mcr_als(CUBE, 3, image=True, on_concentrations=[jc.Unimodal()]), "pixels lack"),
        (lambda: jc.plot.maps(None), "image=True"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


@pytest.mark.slow
def test_weights_beside_masked_pixels_give_the_fit_of_the_other_pixels():
    rng, spectra = np.random.default_rng(0), np.eye(3, 12) + 0.1
    cube = rng.poisson(300 * rng.dirichlet([0.3] * 3, (6, 7)) @ spectra).astype(float)
    cube[2:4, 1:5] = np.nan
    rows = cube[kept := ~np.isnan(cube[..., 0])]
    fit = jc.mcr_als(cube, spectra=spectra, weights=1 / cube, image=True)
    assert fit.status == 0 and np.isnan(np.asarray(fit.concentrations)[~kept]).all()
    expected = jc.mcr_als(rows, spectra=spectra, weights=1 / rows)
    np.testing.assert_allclose(fit.spectra, expected.spectra, atol=1e-8)
    with pytest.raises(ValueError, match=r"the data's shape \(6, 7, 12\)"):
        jc.mcr_als(cube, 3, weights=np.ones((6, 7, 5)), image=True)
    with pytest.raises(ValueError, match=r"NaN at index \(0, 0, 0\), where the data have"):
        jc.mcr_als(cube, 3, weights=np.full(cube.shape, np.nan), image=True)


@pytest.mark.slow
def test_a_large_image_with_a_mask_settles_in_float32_as_a_small_one_does():
    rng, spectra = np.random.default_rng(0), np.float32(np.eye(3, 6) + 0.1)
    cube = np.float32(rng.dirichlet([0.4] * 3, (1000, 1000))) @ spectra
    cube += 0.003 * rng.standard_normal(cube.shape, np.float32)
    cube[100:140, 200:300] = np.nan
    small, large = (jc.mcr_als(cube[:n, :n], 3, image=True, max_iter=150) for n in (300, 1000))
    assert large.status == 0 and large.iterations < 2 * small.iterations
