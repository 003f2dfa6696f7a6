import gc
import importlib.metadata
import os
from pathlib import Path
from types import SimpleNamespace

# Idle BLAS threads spin on the other worker's core. This must be set before NumPy loads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import numpy as np
import pytest
from hypothesis import settings

import jaxchem  # noqa: F401  (turns on 64-bit mode)

gc.set_threshold(200_000)  # tracing makes many small objects that all stay
pytest.register_assert_rewrite("helpers")
jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

UNOPTIMISED = "jax_disable_most_optimizations"
MOST_MAPS = 30_000  # under half of what Linux allows
DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def pytest_addoption(parser):
    parser.addoption("--optimised", action="store_true", help="compile every test as users do")


def pytest_configure(config):
    # The older code generator of this release compiles three times as fast. Later ones lack it.
    if importlib.metadata.version("jaxlib").startswith("0.10.") and not config.option.optimised:
        flags = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
        os.environ.setdefault("XLA_FLAGS", flags)


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(items):
    for item in items:
        if "shared_file" in getattr(item, "fixturenames", ()):
            item.add_marker("measured")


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


@pytest.fixture(scope="session", autouse=True)
def _cache(tmp_path_factory):
    """The workers share many programs, and so do the stages of CI."""
    folder = tmp_path_factory.getbasetemp()
    shared = folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder
    cache = os.environ.get("JAXCHEM_TEST_CACHE", str(shared / "compiled"))
    jax.config.update("jax_compilation_cache_dir", cache)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@pytest.fixture(scope="module", autouse=True)
def _compilation(pytestconfig):
    """Tests mostly wait for the compiler, so they skip its optimisations."""
    jax.config.update(UNOPTIMISED, not pytestconfig.option.optimised)
    state = SimpleNamespace(mixed=False)
    yield state
    # Files share programs, but each holds memory maps, of which a process has a limited number.
    # Optimised ones round differently, so a result would depend on which file ran before.
    maps = Path("/proc/self/maps")
    if state.mixed or not maps.exists() or maps.read_bytes().count(b"\n") > MOST_MAPS:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def optimised(_compilation):
    """For tests that run longer than they compile. They get the code as users do."""
    if jax.config.values[UNOPTIMISED]:
        jax.clear_caches()  # these do not tell the two kinds of program apart
        jax.config.update(UNOPTIMISED, False)
        _compilation.mixed = True


@pytest.fixture(autouse=True)
def _unoptimised_again(request, pytestconfig):
    if "optimised" not in request.fixturenames:
        jax.config.update(UNOPTIMISED, not pytestconfig.option.optimised)
