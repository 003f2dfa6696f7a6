"""Predicting from memory maps and streams."""

import numpy as np
import pytest
from helpers import names, peaks

import jaxchem as jc

rng = np.random.default_rng(0)
AMOUNTS, BATCH = rng.uniform(0.1, 1, (43, 2)), np.arange(43) % 2
X = AMOUNTS * (1 + BATCH[:, None]) @ peaks(30, [0.3, 0.6], 0.1) + rng.normal(0, 1e-3, (43, 30))


@pytest.fixture(scope="module")
def model():
    return jc.calibrate(jc.MCR(2), X[:20], AMOUNTS[:20], batch=BATCH[:20])


def reusing_one_buffer(samples):
    buffer = np.empty_like(samples[0])
    for sample in samples:
        buffer[:] = sample
        yield buffer


def test_every_source_gives_the_whole_arrays_result_from_one_program(model, tmp_path, compilations):
    expected = jc.predict(model, X, batch=BATCH)
    np.save(tmp_path / "X.npy", X)
    jc.predict(model, X[:10], batch=BATCH[:10])
    compilations.clear()
    mapped = np.load(tmp_path / "X.npy", mmap_mode="r")
    for source in mapped, X, reusing_one_buffer(X), iter(np.split(X, [3, 4, 30])):
        found = jc.predict(model, source, batch=BATCH, chunk=10)
        np.testing.assert_allclose(found.concentrations, expected.concentrations, rtol=1e-12)
        np.testing.assert_allclose(found.std, expected.std, rtol=1e-9)
    assert not compilations


def test_an_infinity_late_in_a_stream_loses_only_its_sample(model):
    spoiled = X.copy()
    spoiled[41, 3] = np.inf
    found = jc.predict(model, iter(spoiled), batch=BATCH, chunk=10)
    assert names(found.status[40:]) == ["CONVERGED", "NOT_FINITE", "CONVERGED"]
    assert np.isfinite(spoiled[41, 4])


@pytest.mark.parametrize(
    ("source", "batch", "message"),
    [
        ([], BATCH, "gave no sample"),
        ([X[0], X[0, :5]], BATCH, "item 1 of X has shape"),
        (X, BATCH[:30], "30 entries for 40 or more samples"),
        (X[:20], BATCH, "43 entries for 20 samples"),
    ],
)
def test_bad_streams_name_their_cause(model, source, batch, message):
    with pytest.raises(ValueError, match=message):
        jc.predict(model, iter(source), batch=batch, chunk=10)
