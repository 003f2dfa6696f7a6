"""What an accelerator would run, on the CPU: float32, 64-bit mode off, and samples under vmap."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import as_accelerator, assert_portable, mixture
from jaxchem_kernels.products import matmul

import jaxchem as jc
from jaxchem.cli import main
from jaxchem.cli.commands import devices
from jaxchem.studies.replicate import analyse
from jaxchem.studies.twins import TWINS, chromatogram_steps

SMALL = {name: {"samples": 6} for name in ("drinks", "oils", "lc_dad")} | {"perfumes": {"rate": 20}}


@pytest.mark.parametrize("name", TWINS)
@pytest.mark.slow
def test_every_twin_agrees_with_float64_well_within_its_errors(name):
    twin = TWINS[name]
    twin = twin._replace(preprocess=chromatogram_steps(20)) if name == "perfumes" else twin
    data = jax.device_get(twin.simulator(0, **SMALL.get(name, {})))
    expected = jax.device_get(analyse(twin.method, data, twin.preprocess, max_interferents=2))
    with as_accelerator(), jax.enable_x64(False):
        found = jax.device_get(analyse(twin.method, data, twin.preprocess, max_interferents=2))
    assert found.concentrations.dtype == np.float32
    assert np.max(np.abs(found.concentrations - expected.concentrations) / expected.std) < 0.2
    np.testing.assert_allclose(found.std, expected.std, rtol=0.1)


@pytest.mark.slow
def test_the_remaining_solvers_and_a_gradient_lower_for_accelerators():
    def run(D):
        cube, Y = D.reshape(30, 8, 5), D[:, 20]
        starts = [start(D, 3) for start in (jc.efa, jc.simplisma, jc.purest_rows)]
        checks = jc.estimate_rank(D), jc.split_half(cube, 1), jc.choose_components(cube, 1)
        slope = jax.grad(lambda D: jc.mcr_als(D, 2).lack_of_fit)(D)
        return starts, checks, slope, jc.cross_validate(jc.UPLS(2), D, Y, folds=5)

    assert_portable(run, mixture()[0])


@pytest.mark.parametrize(
    ("step", "fault"),
    [
        (lambda x: jnp.linalg.qr(x)[0], "qr"),
        (lambda x: jnp.linalg.svd(x, full_matrices=False)[0], "gesvd"),
        (lambda x: (x * np.ones(x.shape)).astype(x.dtype), "f64"),
    ],
)
def test_what_is_not_portable_is_noticed(step, fault):
    def run(x):
        return jax.lax.fori_loop(0, 3, lambda _, x: step(matmul(matmul(x, x.mT), x)), x)

    with pytest.raises(AssertionError, match=fault):
        assert_portable(run, np.ones((2, 40, 3)))


def test_the_devices_command_tells_agreement_from_a_wrong_result(monkeypatch, capsys):
    def one_percent_off(data, case):
        values, status = case(data)
        return values / (1 + (data["Y"].dtype == np.float32) * 0.01), status

    case = devices.CASES["fit_hard_model"]
    monkeypatch.setattr(devices, "CASES", {"fit_hard_model": case})
    assert main(["devices"]) == 0 and " ok" in capsys.readouterr().out
    devices.CASES["off"] = partial(one_percent_off, case=case)
    assert main(["devices"]) == 1 and "1e-02  DIFFERS" in capsys.readouterr().out
