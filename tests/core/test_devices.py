"""What an accelerator would run, on the CPU: float32, 64-bit mode off, and samples under vmap."""

from functools import partial

import jax
import numpy as np
import pytest
from helpers import assert_portable, mixture
from jaxchem_kernels import batching

import jaxchem as jc
from jaxchem.cli import main
from jaxchem.cli.commands import devices
from jaxchem.studies.replicate import analyse
from jaxchem.studies.twins import TWINS, chromatogram_steps

SMALL = {name: {"samples": 6} for name in ("drinks", "oils", "lc_dad")} | {"perfumes": {"rate": 20}}


@pytest.fixture
def accelerator(monkeypatch):
    """Switches to the batching that every device but a CPU gets."""

    def switch():
        monkeypatch.setattr(batching, "chunk_size", lambda: 4)
        jax.clear_caches()

    yield switch
    jax.clear_caches()


@pytest.mark.parametrize("name", TWINS)
@pytest.mark.slow
def test_every_twin_agrees_with_float64_well_within_its_errors(name, accelerator):
    twin = TWINS[name]
    twin = twin._replace(preprocess=chromatogram_steps(20)) if name == "perfumes" else twin
    data = jax.device_get(twin.simulator(0, **SMALL.get(name, {})))
    expected = jax.device_get(analyse(twin.method, data, twin.preprocess, max_interferents=2))
    accelerator()
    with jax.enable_x64(False):
        found = jax.device_get(analyse(twin.method, data, twin.preprocess, max_interferents=2))
    assert found.concentrations.dtype == np.float32
    assert np.max(np.abs(found.concentrations - expected.concentrations) / expected.std) < 0.2
    np.testing.assert_allclose(found.std, expected.std, rtol=0.1)


def test_the_remaining_solvers_and_a_gradient_lower_for_accelerators(accelerator):
    accelerator()

    def run(D):
        cube, Y = D.reshape(30, 8, 5), D[:, 20]
        starts = [start(D, 3) for start in (jc.efa, jc.simplisma, jc.purest_rows)]
        checks = jc.estimate_rank(D), jc.split_half(cube, 1), jc.choose_components(cube, 1)
        slope = jax.grad(lambda D: jc.mcr_als(D, 2).lack_of_fit)(D)
        return starts, checks, slope, jc.cross_validate(jc.UPLS(2), D, Y, folds=5)

    assert_portable(run, mixture()[0])


def test_the_devices_command_tells_agreement_from_a_wrong_result(monkeypatch, capsys):
    def one_percent_off(data, case):
        values, status = case(data)
        return values / (1 + (data["Y"].dtype == np.float32) * 0.01), status

    case = devices.CASES["fit_hard_model"]
    monkeypatch.setattr(devices, "CASES", {"fit_hard_model": case})
    assert main(["devices"]) == 0 and " ok" in capsys.readouterr().out
    devices.CASES["off"] = partial(one_percent_off, case=case)
    assert main(["devices"]) == 1 and "1e-02  DIFFERS" in capsys.readouterr().out
