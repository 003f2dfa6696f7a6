"""Studies: their figures, and that nothing about how they are run changes them."""

import json
import os
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import small_study
from small_study import SPECTRUM, known_spectrum, run, simulator

import jaxchem as jc
from bench.runs import Faults, runs
from jaxchem.core import parallel
from jaxchem.studies import replicate
from jaxchem.studies.twins import TWINS


@pytest.fixture(scope="module")
def table():
    return pd.DataFrame(run())


def assert_same(found, table):
    pd.testing.assert_frame_equal(pd.DataFrame(found), table, rtol=1e-9, atol=1e-15)


def start(out, *arguments, **environment):
    command = [sys.executable, small_study.__file__, out, *arguments]
    return subprocess.Popen(command, env={**os.environ, **environment})


def test_figures_and_their_monte_carlo_errors_have_their_closed_forms(compilations):
    run(methods=known_spectrum, replicates=4)
    compilations.clear()
    found = pd.DataFrame(run(methods=known_spectrum, replicates=4000))
    assert len(compilations) == 2  # a first look at the simulator, and all four conditions
    assert found.predictions.tolist() == [12_000] * 4 and found.coverage.isna().all()
    deviation = found.gain * found.noise / np.linalg.norm(SPECTRUM)
    np.testing.assert_allclose(found.bias_mce, deviation / 12_000**0.5, rtol=0.05)
    assert (np.abs(found.bias - (1 - found.gain) * 0.6) < 3 * found.bias_mce).all()
    exact = np.sqrt(deviation**2 + (found.gain - 1) ** 2 * 0.42)
    assert (np.abs(found.rmsep - exact) < 3 * found.rmsep_mce).all()
    np.testing.assert_allclose(found.rmsep_mce[::2], deviation[::2] / 24_000**0.5, rtol=0.05)


def test_coverage_falls_where_the_model_fails(table):
    coverage = table[table.method == "UPLS"].groupby("gain").coverage.mean()
    assert 0.88 < coverage[1.0] < 0.99 and coverage[1.1] < 0.1


def test_failures_are_counted_and_gaps_that_come_late_are_fitted():
    def spoiled(key):
        X_cal, Y_cal, X, Y = simulator(key)
        gap = jnp.where(jax.random.uniform(key) < 0.2, jnp.nan, 0)
        return X_cal, Y_cal, X.at[0, 5].add(gap).at[1].add(gap).at[2, 10].add(1), Y

    found = pd.DataFrame(jc.study(spoiled, jc.UPLS(1), replicates=200)).iloc[0]
    assert found.predictions == 600 and 20 < found.not_finite < 60
    assert found.failures == 200 + found.not_finite and found.coverage <= 1 - found.not_finite / 600


def test_raw_results_and_metrics_agree_with_the_table_and_with_pandas(capsys):
    metrics = {
        "absolute": lambda found, Y: jnp.abs(found.concentrations - Y),
        "worst": lambda found, Y: jnp.max(jnp.abs(found.concentrations - Y)),
        "high": lambda found, Y: jnp.where(Y > 0.5, found.concentrations, jnp.nan),
    }
    summary = run(metrics=metrics, raw=True, progress=True)
    assert "compiling" in capsys.readouterr().err
    raw, keys = pd.DataFrame(summary.raw), ["noise", "gain", "method"]
    raw["absolute"], raw["high"] = (raw.found - raw.true).abs(), raw.found.where(raw.true > 0.5)
    raw["coverage"] = (raw.absolute <= 1.96 * raw["std"]).where(raw["std"].notna()).astype(float)
    table, each = pd.DataFrame(summary).set_index(keys).sort_index(), raw.groupby(keys)
    assert (each.size() == table.predictions).all()
    for name in "absolute", "high", "coverage":
        np.testing.assert_allclose(table[name], each[name].mean(), rtol=1e-10)
    worst = raw.groupby([*keys, "replicate"]).absolute.max().groupby(keys)
    np.testing.assert_allclose(table[["worst", "worst_mce"]].T, [worst.mean(), worst.sem()])


def test_metrics_resume_and_bad_ones_are_refused(tmp_path):
    options = {
        "methods": known_spectrum,
        "metrics": {"mean": lambda found, Y: found.concentrations},
    }
    run(replicates=10, checkpoint=tmp_path / "study.json", **options)
    assert_same(run(checkpoint=tmp_path / "study.json", **options), pd.DataFrame(run(**options)))
    for change, cause in [
        ({"metrics": None, "checkpoint": tmp_path / "study.json"}, "its options was"),
        ({"metrics": {"bias": abs}}, "'bias' would name two columns"),
        ({"metrics": {"wide": lambda found, Y: jnp.ones(7)}}, "the metric 'wide' must give"),
        ({"raw": True, "checkpoint": tmp_path / "other.json"}, "cannot resume raw"),
        ({"shifts": True}, "shifts must be"),
    ]:
        with pytest.raises(ValueError, match=cause):
            run(**{**options, **change})


def test_chunk_size_changes_nothing(table):
    assert_same(run(chunk=7), table)


@pytest.mark.slow
def test_killed_on_one_device_and_resumed_on_four(table, tmp_path):
    out, checkpoint = tmp_path / "out.json", tmp_path / "study.json"
    assert start(out, checkpoint, DIE_AFTER="25").wait(120) == -9
    assert [cell["done"] for cell in json.loads(checkpoint.read_text())["cells"]] == [50, 24]
    assert start(out, checkpoint, JAX_NUM_CPU_DEVICES="4").wait(120) == 0
    devices, columns, shards = json.loads(out.read_text())
    assert devices == 4 and list(shards) == ["0", "3", "6", "9"]
    assert_same(columns, table)
    np.testing.assert_allclose(np.concatenate(list(shards.values())), np.linspace(0.2, 1, 12))


@pytest.mark.slow
def test_two_processes_on_loopback(table, tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    shared = {"COORDINATOR": address}
    hosts = [start(tmp_path / i, tmp_path / "study.json", PROCESS=i, **shared) for i in "01"]
    try:
        assert [host.wait(120) for host in hosts] == [0, 0]
    finally:
        for host in hosts:
            host.kill()
    for i, own in enumerate(np.linspace(0.2, 1, 12).reshape(2, 6)):
        devices, columns, shards = json.loads((tmp_path / str(i)).read_text())
        assert devices == 2
        assert_same(columns, table)
        np.testing.assert_allclose(shards[str(6 * i)], own)


def test_a_checkpoint_is_extended_but_never_taken_for_another_study(tmp_path):
    path = tmp_path / "study.json"
    options = {"methods": known_spectrum, "checkpoint": path}
    run(replicates=10, **options)
    assert_same(run(**options), pd.DataFrame(run(methods=known_spectrum)))
    saved = path.read_bytes()
    for change, cause in [
        ({"key": 1}, "its key was"),
        ({"replicates": 20}, "holds 50 replicates"),
        ({"methods": {"other": known_spectrum}}, "its methods was"),
        ({"simulator": lambda key, noise, gain: simulator(key, noise, gain**2)}, "other results"),
    ]:
        with pytest.raises(ValueError, match=f"another study: .*{cause}"):
            run(**{**options, **change})
    assert path.read_bytes() == saved
    path.write_text("sample,A\n")
    with pytest.raises(ValueError, match="no checkpoint"):
        run(**options)


@pytest.mark.slow
def test_a_twin_over_all_its_conditions():
    conditions = {"overlap": [0.2, 0.9], "interferent": 2.0, "shift": [0, 2.0], "samples": 4}
    found = pd.DataFrame(
        jc.study(jc.simulate.lc_dad, jc.BLLS(), conditions, replicates=5, interferents=1)
    )
    rmsep = found[found.analyte == "A"].set_index(["shift", "overlap"]).rmsep
    assert 2 * rmsep[0, 0.2] < rmsep[0, 0.9] and rmsep[0, 0.2] < rmsep[2, 0.2] < 0.01


@pytest.mark.parametrize("name", ["acids", "oils", "lc_dad"])
@pytest.mark.slow
def test_no_built_in_method_batches_what_deadlocks_on_threads(name):
    twin = TWINS[name]
    method = replicate.settled(twin.method, twin.simulator(), twin.preprocess)
    options = replicate.StudyOptions(twin.preprocess, "auto", "auto", {}, False)
    program = replicate.program(twin.simulator, method, {}, options, replicate.Scope(), False)
    assert not parallel.can_deadlock(program, (np.zeros(2, np.uint32), {}), np.arange(2))


@pytest.mark.parametrize("name", ["cholesky", "eigh", "inv", "qr", "svd"])
def test_a_simulator_that_does_is_noticed(name):
    in_turn = jax.jit(lambda x: jax.lax.map(getattr(jnp.linalg, name), x))
    for batch, deadlocks in ((3,), True), ((1, 12), True), ((1, 1), False), ((), False):
        assert parallel.can_deadlock(in_turn, np.ones((2, *batch, 14, 14))) is deadlocks


def test_numpy_in_a_simulator_or_a_metric_is_named():
    def with_numpy_noise(key):
        X_cal, Y_cal, X, Y = simulator(key, noise=0.01)[:4]
        return X_cal, Y_cal, X + np.random.default_rng().normal(0, 0.01, X.shape), Y

    median = {"median": lambda prediction, Y: np.median(prediction.concentrations)}
    with (
        pytest.warns(UserWarning, match="different data for the same key") as warned,
        pytest.raises(TypeError, match=r"write jnp\.median for np\.median"),
    ):
        jc.study(with_numpy_noise, known_spectrum, replicates=2, metrics=median)
    assert warned[0].filename == __file__


@pytest.mark.parametrize(
    "misuse",
    [
        np.random.default_rng,
        lambda key: np.exp(jax.random.normal(key)),
        lambda key: 1 if jax.random.normal(key) > 0 else 0,
    ],
)
def test_a_simulator_that_cannot_be_compiled_is_told_what_to_write(misuse):
    with pytest.raises(TypeError, match=r"jax\.numpy.*jnp\.where.*jax\.random\.normal"):
        jc.study(misuse, known_spectrum, replicates=2)


def test_kinds_of_noise():
    signal, key = np.tile(np.linspace(0, 2, 50), (4000, 1)), jax.random.key(0)
    for kind, neighbours, slope in (
        ("white", 0, 0),
        ("correlated", 8 / 9, 0),
        ("proportional", 0, 1),
    ):
        noise = np.asarray(jc.simulate.unit_noise(key, signal, kind))
        np.testing.assert_allclose(noise.std(), 1, rtol=0.02)
        np.testing.assert_allclose(np.corrcoef(noise.T[30:32])[0, 1], neighbours, atol=0.05)
        np.testing.assert_allclose(noise[:, 40].std() / noise[:, 20].std(), 1 + slope, rtol=0.06)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((simulator, jc.UPLS), "methods takes"),
        ((simulator, [jc.UPLS(1), jc.UPLS(2)]), "need names"),
        ((simulator, jc.UPLS(1), {"noise": []}), "has no values"),
        ((simulator, jc.UPLS(1), {"bias": [1]}), "name of a column"),
        ((simulator, jc.UPLS(9)), "more than the data allow"),
        ((simulator, lambda data: None), "must return a Prediction"),
        ((lambda key: key, jc.UPLS(1)), "simulator must return"),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jc.study(*arguments)


@pytest.mark.slow
def test_peaks_are_followed_from_the_replicate_in_which_they_first_move():
    still, late = runs(0, Faults(), samples=4), runs(0, Faults(shift=2), samples=4)

    def simulator(key, share):
        moves = jax.random.uniform(key) < share
        return still.X_cal, still.Y_cal, jnp.where(moves, late.X, still.X), still.Y

    table = jc.study(simulator, jc.BLLS(), {"share": [0.0, 0.5, 1.0]}, replicates=6)
    assert (table["rmsep"] < 0.01).all() and (table["coverage"] > 0.7).all()
