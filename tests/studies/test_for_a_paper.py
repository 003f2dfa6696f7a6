"""Outside methods, robust figures, the plot of a study, and the simulator of mixtures."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from small_study import simulator

import jaxchem as jc


def classical(data, xp=np):
    pure = xp.linalg.lstsq(data.Y_cal.reshape(len(data.X_cal), -1), data.X_cal, rcond=None)[0]
    return xp.linalg.lstsq(pure.T, data.X.T, rcond=None)[0].T


def in_place(data):
    data.X[:] = 0
    return data.X[:, 0]


def test_a_numpy_method_sees_the_same_numbers_as_one_of_jax(tmp_path):
    methods = {"zeros": in_place, "NumPy": classical, "JAX": lambda data: classical(data, jnp)}
    options = {"conditions": {"noise": [0.01, 0.1]}, "checkpoint": tmp_path / "study.json"}
    jc.study(simulator, methods, replicates=4, chunk=3, **options)
    table = pd.DataFrame(jc.study(simulator, methods, replicates=9, chunk=3, **options))
    ours, theirs = (table[table.method == name] for name in ("JAX", "NumPy"))
    assert ours.predictions.tolist() == [27, 27] and (ours.rmsep < 0.2).all()
    columns = ["bias", "rmsep", "median_error"]
    np.testing.assert_allclose(ours[columns], theirs[columns], rtol=1e-9)


def test_a_fault_in_an_outside_method_is_its_own():
    with pytest.raises(np.linalg.LinAlgError):
        jc.study(simulator, lambda data: np.linalg.inv(data.X), replicates=2)
    with pytest.raises(TypeError, match="must return a Prediction, or an array"):
        jc.study(simulator, lambda data: None, replicates=2)


def test_robust_figures_agree_with_the_single_results():
    def with_blanks(key):
        Y = jnp.array([0, 0, 1, 1, 1.0])
        return Y, Y, Y + 0.1 * jax.random.normal(key, (5,)), Y

    def wild(data):
        """Its decision limit is that of 5 % false positives, and it flags its one blow-up."""
        found, flagged = data.X[:, None].at[4].multiply(1e6), jnp.arange(5) // 4
        return jc.Prediction(found, jnp.zeros(5), flagged, lod=jnp.full((5, 1), 0.329))

    table = jc.study(with_blanks, wild, replicates=1001, raw=True)
    raw, row = pd.DataFrame(table.raw), pd.DataFrame(table).iloc[0]
    errors = (raw.true - raw.found).abs()
    assert row.rmsep > 1e5 and row.median_error == pytest.approx(errors.median(), rel=0.0014)
    assert row.rmsep_unflagged == pytest.approx((errors[raw.status == 0] ** 2).mean() ** 0.5)
    assert row.false_positive_rate == pytest.approx((raw.found[raw.true == 0] > 0.1645).mean())
    assert abs(row.false_positive_rate - 0.05) < 3 * row.false_positive_rate_mce < 0.02


def test_the_plot_has_a_line_for_each_method_and_other_condition():
    table = {
        "noise": [0.2, 0.2, 0.1, 0.1] * 2,
        "kind": ["$a"] * 4 + ["b"] * 4,
        "method": ["A", "B"] * 4,
        "analyte": ["0"] * 8,
        "rmsep": np.arange(8.0),
        "rmsep_mce": np.full(8, 0.1),
    }
    ax = jc.plot.study(table, ax=Figure().add_subplot())
    names = [text.get_text() for text in ax.get_legend().get_texts()]
    assert names == ["A, kind $a", "B, kind $a", "A, kind b", "B, kind b"]
    assert ax.containers[3][0].get_xydata().tolist() == [[0.1, 7], [0.2, 5]]
    ax = jc.plot.study(pd.DataFrame(table), "kind", ax=Figure().add_subplot())
    assert [text.get_text() for text in ax.get_xticklabels()] == ["$a", "b"]
    with pytest.raises(ValueError, match=r"y must be one of noise, rmsep, rmsep_mce, not 'rmse'"):
        jc.plot.study(table, y="rmse")


@given(st.floats(0.01, 0.99), st.floats(0.01, 0.99), st.sampled_from(["eem", "lc_dad"]))
def test_mixtures_have_the_overlap_that_is_asked_for_and_their_true_profiles(first, second, kind):
    data = jc.simulate.mixtures(kind=kind, overlap=(first, second), blanks=3, noise=0.0)
    assert data.X.shape == (23, 48, 32) and data.Y[:20].all() and not data.Y[20:].any()
    for profiles, overlap in zip(map(np.array, data.profiles), (first, second), strict=True):
        profiles /= np.linalg.norm(profiles, axis=1, keepdims=True)
        np.testing.assert_allclose(profiles[:2] @ profiles[2], overlap, atol=2e-3)
    signals = np.einsum("kj,kl->kjl", *data.profiles).reshape(3, -1)
    amounts = np.linalg.lstsq(signals.T, np.r_[data.X_cal, data.X].reshape(31, -1).T)[0].T
    np.testing.assert_allclose(amounts[:, :2], np.r_[data.Y_cal, data.Y], atol=1e-8)
    assert np.abs(amounts[:8, 2]).max() < 1e-8 and amounts[8:, 2].min() > 0.099


def test_mixtures_shift_by_so_many_points():
    data = jc.simulate.mixtures(analytes=1, interferents=0, samples=400, shift=1.5, noise=0.0)
    traces = np.sum(data.X, axis=2)
    assert np.std(traces @ np.arange(48) / traces.sum(axis=1)) == pytest.approx(1.5, rel=0.1)


@pytest.mark.parametrize(
    "bad", [{"kind": "nmr"}, {"shape": 5}, {"overlap": 1.2}, {"blanks": -1}, {"analytes": 0}]
)
def test_bad_input_to_mixtures_names_the_argument(bad):
    with pytest.raises(ValueError, match=f"^{next(iter(bad))} must"):
        jc.simulate.mixtures(**bad)
