import importlib.metadata
import os
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import settings

import jaxchem  # noqa: F401  (turns on 64-bit mode)

# The older code generator of this release compiles three times as fast. Later ones lack it.
if importlib.metadata.version("jaxlib").startswith("0.10."):
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")

pytest.register_assert_rewrite("helpers")
jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def shared_file():
    """Finds a file of measured data. They belong to their authors and live outside the project."""

    def find(name):
        if not (DATA / name).exists():
            absent = pytest.fail if os.environ.get("JAXCHEM_REQUIRE_DATA") else pytest.skip
            absent(f"the measured data {name} are not in ../shared/data")
        return DATA / name

    return find


@pytest.fixture(scope="session")
def measured(shared_file):
    return lambda name: dict(np.load(shared_file(f"{name}/data.npz")))


@pytest.fixture
def compilations():
    """A list that grows by one with each compilation."""
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(scope="module", autouse=True)
def _compilation(request):
    """Small cases mostly wait for the compiler, so they skip its optimisations.

    Files on the papers' full-size data set OPTIMISED, and leave them on.
    """
    optimised = getattr(request.module, "OPTIMISED", False)
    jax.config.update("jax_disable_most_optimizations", not optimised)
    yield
    jax.clear_caches()  # each program holds memory maps, of which a process has a limited number
