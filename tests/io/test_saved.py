"""Saved models, labelled inputs and the scikit-learn estimator."""

import json
import zipfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from formats import write
from sklearn.cross_decomposition import PLSRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import jaxchem as jc
from bench.coverage import CASES, LEVELS, NOISE, PH, signals
from jaxchem.io.saved import checkpoint, schema
from jaxchem.io.saved.migrations import migrated
from jaxchem.sklearn import Calibrator

FORMATS = Path(__file__).parents[1] / "formats"
NM = np.arange(400.0, 520, 2)


def standards(kind):
    X = np.tensordot(LEVELS, signals(kind)[:2], 1)
    return X + np.random.default_rng(0).normal(0, NOISE, X.shape)


class Halved(jc.preprocess.Step):
    factor: float = 0.5

    def apply(self, X):
        return self.factor * X


@pytest.mark.parametrize("name", [name for name in CASES if "one" not in name])
@pytest.mark.slow
def test_every_method_comes_back_whole(name, tmp_path):
    method, kind = CASES[name]
    facts = {"ph": PH} if kind == "titration" else {}
    model = jc.calibrate(method, standards(kind), LEVELS, analytes=["é", "<b>"], **facts)
    jc.save(model, tmp_path / "model")
    again = jc.load(tmp_path / "model")
    assert jax.tree.structure(again) == jax.tree.structure(model) and again.analytes == ("é", "<b>")
    for pair in zip(*map(jax.tree.leaves, (again, model)), strict=True):
        np.testing.assert_array_equal(*map(np.asarray, pair), strict=True)


def test_a_model_of_format_1_still_predicts():
    model = jc.load(FORMATS / "1/labelled.jcm")
    samples = pd.DataFrame([[0.3, 0.8]] @ signals("spectrum")[:2] + 5, columns=NM)
    found = jc.predict(model, samples.iloc[:, ::-1], batch=["old"])
    np.testing.assert_allclose(found.concentrations, [[0.3, 0.8]], atol=0.01)
    assert model.analytes == ("A", "B") and 0 < found.std[0, 0] < 0.01


def second_from(other, prediction, result):
    return np.stack([getattr(prediction, result)[0], getattr(other, result)[1]])


def now_and_then(version, name, facts, folder):
    """A model's prediction after it was saved again, and what its release gave."""
    folder.mkdir(exist_ok=True)
    kept = np.load(FORMATS / f"{version}/predictions.npz")
    jc.save(jc.load(FORMATS / f"{version}/{name}.jcm", classes=[write.Mean]), folder / "again")
    model = jc.load(folder / "again", classes=[write.Mean])
    now = jc.predict(model, kept[f"{name} X"], max_interferents=2, **facts)
    return now, now._replace(**{result: kept[f"{name} {result}"] for result in write.RESULTS})


@pytest.mark.parametrize(
    "version", [1, *(pytest.param(later, marks=pytest.mark.slow) for later in (2, 3))]
)
@pytest.mark.parametrize("name", write.cases())
def test_models_of_earlier_releases_predict_as_they_did(version, name, tmp_path):
    now, then = now_and_then(version, name, facts := write.cases()[name][3], tmp_path)
    if name == "titration":  # the second sample's acid had free profiles, as with a given count
        assert np.all(np.abs(now.concentrations - write.AMOUNTS[:, :2]) < 2.5 * now.std)
        assert np.all(now.std[1] < then.std[1])
        free = now_and_then(version, name, facts | {"interferents": 2}, tmp_path / "free")[0]
        now = now._replace(**{own: second_from(free, now, own) for own in write.RESULTS})
    assert (np.abs(now.concentrations - then.concentrations) <= then.std / 2).all()
    np.testing.assert_array_equal(now.status, then.status)
    np.testing.assert_allclose(now.residual, then.residual, rtol=0.05)
    if version == 1:  # 0.2.0 widened some errors for an interferent that was not there
        # Beside an interferent, MCR's limit left out how far ambiguity lifts a blank.
        same = slice(1 if name == "mcr-matrices" else None)
        np.testing.assert_allclose(now.std, then.std, rtol=0.05)
        np.testing.assert_allclose(now.lod[same], then.lod[same], rtol=0.05)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("name", write.moving())
@pytest.mark.slow
def test_models_of_moving_peaks_from_earlier_releases_predict_as_they_did(version, name, tmp_path):
    """Beside an interferent two kinds of change may fit as well, and the other now be taken."""
    now, then = now_and_then(version, name, {}, tmp_path)
    apart = np.abs(now.concentrations - then.concentrations) / then.std
    assert (
        np.all(apart < np.where(now.interferents > 0, 1.2, 0.5)[:, None]) and not now.status.any()
    )


@pytest.mark.parametrize(("version", "release"), [(1, "0.1.0"), (2, "0.2.0")])
@pytest.mark.slow
def test_a_checkpoint_of_an_earlier_release_resumes_with_a_warning(version, release, tmp_path):
    (path := tmp_path / "study.json").write_bytes((FORMATS / f"{version}/study.json").read_bytes())
    old = np.array(json.loads(path.read_text())["cells"][0]["products"])[0, :, 0, 4]
    with pytest.warns(UserWarning, match=f"begun with jaxchem {release}"):
        table = write.study(path, 4)
    assert table["predictions"].tolist() == [12, 12]
    added = 12 * table["rmsep"] ** 2 - old  # the old errors are kept, beside three new results
    assert (added > 0).all() and (added < 3 * 0.003**2).all()


@pytest.mark.parametrize("recorded", ["BLLS()", "BLLS(species=1)"])
def test_a_checkpoint_of_the_default_blls_opens_however_its_release_named_it(recorded, tmp_path):
    path, saved = tmp_path / "study.json", checkpoint.Saved([], "0.3.0")
    checkpoint.write(path, {"methods": [["BLLS", recorded]]}, saved)
    assert checkpoint.read(path, {"methods": [["BLLS", "BLLS()"]]}) == saved
    with pytest.raises(ValueError, match="another study"):
        checkpoint.read(path, {"methods": [["BLLS", "BLLS(species=2)"]]})


def test_the_file_holds_every_field_and_changes_only_with_a_new_format():
    """If this fails after a release, raise the version in schema.py and add a migration."""
    for cls, attributes in schema.RECORDS.values():
        fields = set(schema.attributes_of(cls)) - {"history", "_maps"}  # no calibration has these
        fields -= {"agreeing_starts", "intervals"} if cls is schema.MCRFit else set()
        assert sorted(attributes.values()) == sorted(fields), cls
    now = {kind: sorted(record.attributes) for kind, record in schema.RECORDS.items()}
    assert now == json.loads((FORMATS / f"{schema.VERSION}.json").read_text())


@pytest.mark.parametrize("version", range(1, schema.VERSION))
def test_every_record_of_an_earlier_format_migrates_to_one_of_today(version):
    records = json.loads((FORMATS / f"{version}.json").read_text())
    inner = {"misfit": dict.fromkeys(records.pop("misfit", ()))}  # format 3 has a number for it
    for name, fields in records.items():
        kind, found = migrated(name, dict.fromkeys(fields, inner), version)
        assert set(found) == set(schema.RECORDS[kind].attributes), name


def test_nothing_is_overwritten_and_no_code_is_loaded(tmp_path):
    path, X = tmp_path / "model", standards("spectrum")
    model = jc.calibrate(jc.UPLS(2), X, LEVELS, preprocess=Halved())
    jc.save(model, path)
    before = path.read_bytes()
    with pytest.raises(FileExistsError, match="overwrite=True"):
        jc.save(model, path)
    with pytest.raises(TypeError, match="Constraint subclass"):
        jc.save(model._replace(method=jc.MCR(on_spectra=abs)), path, overwrite=True)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]
    with pytest.raises(ValueError, match=r"classes=\[Halved\]"):
        jc.load(path)
    assert jc.load(path, classes=[Halved]).preprocess[0].factor == 0.5


def test_damaged_and_newer_models_name_their_cause(tmp_path):
    path, raw = tmp_path / "model", (FORMATS / "1/labelled.jcm").read_bytes()
    place = raw.index(b"\x93NUMPY") + 130
    flipped = raw[:place] + bytes([raw[place] ^ 1]) + raw[place + 1 :]
    for content, message in (raw[:-50], "cut short"), (flipped, "damaged"), (b"a,b", "no jaxchem"):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            jc.load(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("model.json", '{"format": "jaxchem model", "version": 99}')
    with pytest.raises(ValueError, match=r"format 99, .* upgrade jaxchem"):
        jc.load(path)


def test_pandas_gives_names_and_guards_the_order():
    X, Y = pd.DataFrame(standards("spectrum"), columns=NM), pd.DataFrame(LEVELS, columns=["A", "B"])
    model = jc.calibrate(jc.UPLS(2), X, Y)
    assert model.analytes == ("A", "B")
    turned = X.iloc[:, ::-1]
    rows = [row for _, row in turned.iterrows()]
    files = [jc.io.Measurement(row.to_numpy(), (NM[::-1],)) for row in rows]
    for samples in iter([turned]), rows, iter(rows), files, iter(files):
        found = jc.predict(model, samples, chunk=12)
        np.testing.assert_allclose(found.concentrations, LEVELS, atol=0.01)
    with pytest.raises(ValueError, match="60 points from 401 to 519, not 60 points from 400"):
        jc.predict(model, X.set_axis(NM + 1, axis=1))
    X = X.add_prefix("band ")
    found = jc.predict(jc.calibrate(jc.UPLS(2), X, Y), X.sample(frac=1, axis=1, random_state=0))
    np.testing.assert_allclose(found.concentrations, LEVELS, atol=0.01)


def test_xarray_is_matched_by_the_names_of_its_axes():
    coords = {"time": np.arange(24) / 2, "nm": NM[:20]}
    X = xr.DataArray(standards("clean"), coords, ("sample", "time", "nm"))
    model = jc.calibrate(jc.BLLS(), X, xr.DataArray(LEVELS, {"dye": ["A", "B"]}, ("sample", "dye")))
    found = jc.predict(model, X.transpose("sample", "nm", "time")[:, ::-1], interferents=0)
    np.testing.assert_allclose(found.concentrations, LEVELS, atol=0.01)
    assert model.analytes == ("A", "B") and model.axis_names == ("time", "nm")


@pytest.mark.filterwarnings("ignore:some predictions are flagged")
@pytest.mark.slow
def test_the_estimator_in_a_grid_search_scores_as_scikit_learns_pls():
    X, y = standards("spectrum"), LEVELS[:, 0]
    grids = (
        (Calibrator(), "calibrator__method__components"),
        (PLSRegression(scale=False), "plsregression__n_components"),
    )
    ours, peer = (
        GridSearchCV(make_pipeline(StandardScaler(), last), {name: [1, 2]}, cv=2).fit(X, y)
        for last, name in grids
    )
    np.testing.assert_allclose(*(s.cv_results_["mean_test_score"] for s in (ours, peer)))
    np.testing.assert_allclose(ours.predict(X), peer.predict(X))


def test_the_estimator_folds_rows_and_warns_of_flags():
    X = standards("clean").reshape(12, -1)
    estimator = Calibrator(jc.BLLS(), interferents=0, sample_shape=(24, 20)).fit(X, LEVELS)
    found, std = estimator.predict(X, return_std=True)
    assert (np.abs(found - LEVELS) < 4 * std).all()
    with pytest.warns(UserWarning, match="UNEXPLAINED: 12"):
        estimator.predict(X + 0.1)
