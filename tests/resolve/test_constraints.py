import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import is_unimodal, mixture, names, peaks

import jaxchem as jc
from jaxchem.core.validation import raise_faults
from jaxchem.resolve.constraints.base import Layout
from jaxchem.resolve.constraints.rules import Rules

D, C, S = mixture()
NN = jc.NonNegative()


def cells(*entries):
    values = np.full(C.shape, np.nan)
    for index, value in entries:
        values[index] = value
    return values


def test_unimodal_is_the_least_squares_projection():
    np.testing.assert_allclose(
        jc.Unimodal().project(jnp.array([0, 3, 1, 2, 0])), [0, 3, 1.5, 1.5, 0]
    )


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_one_pinned_cell_sets_its_columns_scale(unit):
    known = jc.Known(cells(((9, 0), unit * C[9, 0])))
    fit = jc.mcr_als(D, spectra=S, on_concentrations=[NN, known])
    assert fit.status == 0 and fit.concentrations[9, 0] == unit * C[9, 0]
    np.testing.assert_allclose(fit.concentrations[:, 0] / unit, C[:, 0], atol=0.03)


def test_closure_on_one_component_alone():
    fit = jc.mcr_als(D + S[0], 3, on_concentrations=[NN, jc.Closure(2.0, components=[0])])
    np.testing.assert_allclose(fit.concentrations[:, 0], 2, rtol=1e-12)
    assert np.ptp(fit.concentrations[:, 1]) > 0


def test_closure_recovers_real_units_from_a_start_in_others():
    total = 1e-5 * np.linspace(1, 0.8, 30)
    true = C / C.sum(axis=1, keepdims=True) * total[:, None]
    data = 1e5 * true @ S + D - C @ S
    fit = jc.mcr_als(data, spectra=S, on_concentrations=[NN, jc.Closure(total)])
    assert fit.status == 0
    np.testing.assert_allclose(fit.concentrations.sum(axis=1), total, rtol=1e-12)
    np.testing.assert_allclose(fit.concentrations, true, atol=3e-7)


@pytest.mark.parametrize("order", [1, -1])
def test_all_hold_together_in_any_order(order):
    true = C / C.sum(axis=1, keepdims=True)
    data = true @ S + 5 * (D - C @ S)
    known = cells((np.s_[:4, 2], 0), (np.s_[-4:, 0], 0), ((15, 1), true[15, 1]))
    rules = [NN, jc.Unimodal(), jc.Closure(), jc.Known(known)][::order]
    fit = jc.mcr_als(data, 3, on_concentrations=rules)
    found = np.asarray(fit.concentrations)
    assert fit.status == 0 and (found >= 0).all() and all(map(is_unimodal, found.T))
    np.testing.assert_allclose(found.sum(axis=1), 1, atol=1e-10)
    np.testing.assert_array_equal(found[~np.isnan(known)], known[~np.isnan(known)])
    np.testing.assert_allclose(found, true, atol=0.06)


def test_presence_trilinearity_and_normalisation_in_a_multiset():
    amounts = np.array([[1, 2, 0], [2, 1, 1.5], [0.5, 1, 2]])
    noise = np.random.default_rng(0).normal(0, 0.01, (4, 30, 40))
    runs = [C * a @ S + e for a, e in zip(amounts, noise, strict=False)]
    runs.append(peaks(12, [0.2, 0.5, 0.8], 0.1).T @ S + noise[3, :12])
    absent = jc.Known(0, components=[2], submatrices=[0])
    fit = jc.mcr_als(
        runs,
        3,
        on_concentrations=[NN, absent, jc.Trilinear(submatrices=[0, 1, 2]), jc.Unimodal()],
        on_spectra=[NN, jc.Normalized("max")],
    )
    parts = [np.asarray(part) for part in fit.concentrations_by_submatrix]
    assert fit.status == 0 and (parts[0][:, 2] == 0).all()
    assert all(is_unimodal(profile) for part in parts for profile in part.T)
    assert np.linalg.svd(np.stack(parts[:3]).transpose(2, 0, 1))[1][:, 1].max() < 1e-9
    np.testing.assert_allclose(fit.spectra.max(axis=1), 1)
    np.testing.assert_allclose([p[:, 2].max() for p in parts[:3]], amounts[:, 2], atol=0.05)


class Ceiling(jc.Constraint):
    height: float

    def project(self, profiles):
        return jnp.minimum(profiles, self.height)


def test_own_constraints_touch_only_what_they_choose():
    ceiling = Ceiling(0.5, components=[2, 0], submatrices=[2, 0])
    options = {"spectra": S, "max_iter": 1, "on_spectra": [lambda s: s.at[:, 0].set(0)]}
    fit = jc.mcr_als([D, D[:9], D], on_concentrations=[ceiling], **options)
    expected = np.vstack([D, D[:9], D]) @ np.linalg.pinv(S)
    chosen = np.ix_(np.r_[:30, 39:69], [0, 2])
    expected[chosen] = np.minimum(expected[chosen], 0.5)
    np.testing.assert_allclose(fit.concentrations, expected, atol=1e-10)
    assert (fit.spectra[:, 0] == 0).all()


def test_constraints_that_cannot_agree_are_flagged():
    fit = jc.mcr_als(D, spectra=S, on_concentrations=[jc.Closure(), Ceiling(0.2)], max_iter=3)
    assert names(fit.status) == ["CONSTRAINTS_UNMET"]


def test_a_contradiction_raises_and_under_jit_is_a_status():
    def fit(value):
        return jc.mcr_als(D, spectra=S, on_concentrations=[NN, jc.Known(value, components=[0])])

    with pytest.raises(ValueError, match="contradictory constraints in on_concentrations"):
        fit(-1.0)
    assert names(jax.jit(fit)(-1.0).status) == ["CONSTRAINTS_UNMET"]


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        ([jc.Known(cells(((0, 0), 1))), jc.Known(cells(((0, 0), 2)))], "two Known"),
        ([jc.Closure(1), jc.Closure(2)], "two Closure"),
        ([jc.Closure(), jc.Known(cells((0, 0.2)))], "do not add up"),
        ([NN, jc.Closure(), jc.Known(cells(((0, 0), 1.5)))], "total is less than"),
        ([NN, jc.Closure(-1)], "total is less than"),
        ([jc.Unimodal(), jc.Known(cells(((2, 0), 1), ((5, 0), 0), ((9, 0), 1)))], "two maxima"),
        ([jc.Normalized(), jc.Known(cells(((0, 0), 2)))], "cannot be Normalized"),
        ([NN, jc.Correlation(C[:, 0] - 0.5)], "reference is negative"),
        ([jc.Known(cells(((0, 0), 2))), jc.Correlation(C[:, 0])], "differs from its"),
    ],
)
def test_contradictions_are_named(rules, message):
    with pytest.raises(ValueError, match=message):
        raise_faults(Rules(rules, Layout("on_concentrations", 3, (30,), float)).faults)


@pytest.mark.parametrize("rescale", [True, False])
def test_one_correlation_step_follows_equations_5_to_7(rescale):
    rng = np.random.default_rng(0)
    true, second = rng.uniform(1, 2, (12, 3)), np.arange(12) >= 7
    scores = np.where(second[:, None], 0.7 * true + 0.1, 2 * true) + rng.normal(0, 0.01, (12, 3))
    reference = true[:, [2, 0]].copy()
    reference[[3, 10], 0] = reference[[4, 11], 1] = np.nan
    rule = jc.Correlation(reference, np.where(second, "a", "z"), rescale=rescale, components=[2, 0])
    fit = jc.mcr_als(scores @ S, spectra=S, on_concentrations=[rule], max_iter=1)
    for column, ref in zip([2, 0], reference.T, strict=True):
        lines, real = [], ref.copy()
        for rows in (~second, second):
            lines.append(
                np.polyfit(*(x[rows & ~np.isnan(ref)] for x in (ref, scores[:, column])), 1)
            )
            test = rows & np.isnan(ref)
            real[test] = (scores[test, column] - lines[-1][1]) / lines[-1][0]
        (b1, b01), (b2, b02) = lines
        expected = np.where(second & rescale, (b2 * real + b02 - b01) / b1, real)
        np.testing.assert_allclose(fit.concentrations[:, column], expected)
        np.testing.assert_allclose(fit.reports[0].concentrations[:, int(column == 0)], real)
    np.testing.assert_allclose(fit.concentrations[:, 1], scores[:, 1])


def test_a_batch_with_too_few_standards_is_named():
    with pytest.raises(ValueError, match="too few standards in batch 'b'"):
        jc.Correlation([1, 2, 3, np.nan], batch=["a", "a", "b", "b"])
