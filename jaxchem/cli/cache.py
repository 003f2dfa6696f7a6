"""Compiled programs, kept between runs of the command.

JAX's own cache knows a program by its lowered code, so each run would still trace the solvers,
which takes most of its time. Here a program is known by all that the tracing depends on.
"""

import hashlib
import inspect
import io
import math
import os
import pickle
import platform
import secrets
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental import serialize_executable
from jaxchem_kernels import batching, compiling

from ..io.atomic import replacing
from ..io.progress import stage

MOST_BYTES = 500 * 10**6  # some hundred shapes of data
_ENTRIES = "*.program", "*-cache"  # ours, and JAX's own for single operations
_TRACED_LIBRARIES = "jax", "jaxlib", "numpy", "scipy", "optax", "diffrax"
_LEAST_KEPT = "jax_persistent_cache_min_compile_time_secs"
_CHECKSUM = hashlib.sha256().digest_size


@contextmanager
def keeping_programs() -> Iterator[None]:
    """In the user's cache folder, or in the one that is set for JAX."""
    given = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    folder = _folder(given)
    if folder is not None and not given:
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update(_LEAST_KEPT, 0)
    compiling.runner = Programs(folder).run
    try:
        yield
    finally:
        compiling.runner = None
        if folder is not None:
            trim(folder, MOST_BYTES)


def _folder(given: str | None) -> Path | None:
    from platformdirs import user_cache_path

    if (
        given == ""
        or "://" in (given or "")
        or not jax.config.values["jax_enable_compilation_cache"]
    ):
        return None
    folder = Path(given, "jaxchem") if given else user_cache_path("jaxchem")
    with suppress(OSError):  # a read-only home only costs time
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return folder if os.access(folder, os.W_OK) else None


def trim(folder: Path, most_bytes: int) -> None:
    """Delete the programs that were unused for longest, until the rest fit."""
    with suppress(OSError):  # another run is trimming
        entries = {path: path.stat() for pattern in _ENTRIES for path in folder.glob(pattern)}
        for path in sorted(entries, key=lambda path: -entries[path].st_mtime):
            if (most_bytes := most_bytes - entries[path].st_size) < 0:
                path.unlink()


class Programs:
    """A `compiling.runner`. Only a CPU's programs go to the `folder`: no other was checked."""

    def __init__(self, folder: Path | None) -> None:
        self._folder, self._least_kept = folder, jax.config.values[_LEAST_KEPT]
        self._locks: dict[str, threading.Lock] = {}
        self._ready: dict[str, Any] = {}
        self._setting: tuple[Any, ...] = ()

    def run(
        self, jitted: Any, static: tuple[str, ...], options: Any, args: Any, kwargs: Any
    ) -> Any:
        call = inspect.signature(jitted).bind(*args, **kwargs)
        fixed = {name: value for name, value in call.arguments.items() if name in static}
        traced = {name: value for name, value in call.arguments.items() if name not in static}
        if (key := self._key(jitted, fixed, traced)) is None:
            return jitted(*args, **kwargs)

        def function(traced: dict[str, Any]) -> Any:
            call.arguments.update(traced)
            return jitted.__wrapped__(*call.args, **call.kwargs)

        with self._locks.setdefault(key, threading.Lock()):  # threads may need the same one
            if key not in self._ready:
                self._ready[key] = self._load(key) or self._compile(key, function, options, traced)
        return self._ready[key](traced)

    def _key(self, jitted: Any, fixed: Any, traced: Any) -> str | None:
        """None where a name does not tell the whole program, as for a closure."""
        (leaves, structure), device = jax.tree.flatten(traced), batching.device()
        elsewhere = any(isinstance(x, jax.Array) and x.devices() != {device} for x in leaves)
        if elsewhere or "<" in jitted.__qualname__:
            return None
        self._setting = self._setting or _setting()
        types = [(one.shape, str(one.dtype), one.weak_type) for one in map(jax.typeof, leaves)]
        options = repr(sorted(item for item in jax.config.values.items() if "cache" not in item[0]))
        place = device.id, device.device_kind, batching.capacity()
        name = jitted.__module__, jitted.__qualname__
        pickler = pickle.Pickler(text := io.BytesIO())
        pickler.fast = True  # else equal values differ by whether they are one object
        try:
            pickler.dump((name, fixed, structure, types, options, place, self._setting))
        except (pickle.PicklingError, AttributeError, TypeError):
            return None
        return f"{jitted.__name__}-{hashlib.sha256(text.getvalue()).hexdigest()}"

    def _path(self, key: str) -> Path | None:
        if self._folder is None or batching.device().platform != "cpu":
            return None
        return self._folder / f"{key}.program"

    def _load(self, key: str) -> Any:
        if (path := self._path(key)) is None:
            return None
        try:
            content = path.read_bytes()
            os.utime(path)
        except OSError:
            return None
        if hashlib.sha256(content[_CHECKSUM:]).digest() != content[:_CHECKSUM]:
            return None
        if b"lapack_" in content:  # JAX links LAPACK only when it lowers a call to it
            jax.jit(jnp.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), jnp.float32))
        device, (code, inputs, outputs) = batching.device(), pickle.loads(content[_CHECKSUM:])
        return serialize_executable.deserialize_and_load(
            code, inputs, outputs, backend=device.client, execution_devices=[device]
        )

    def _compile(self, key: str, function: Any, options: Any, traced: Any) -> Any:
        path = self._path(key)
        doing = f"compiling program {len(self._locks)}, which later runs reuse"
        with stage(doing), ExitStack() as scopes:
            if path is not None:
                # A program from JAX's cache loses its code when saved again. No such has this name.
                function.__name__ = f"program_{secrets.token_hex(8)}"
                scopes.enter_context(self._beside_jax_cache())
            program = jax.jit(function, compiler_options=options).lower(traced).compile()
        if path is not None:
            with suppress(OSError, ValueError, NotImplementedError):  # it only costs time
                content = pickle.dumps(serialize_executable.serialize(program))
                with replacing(path) as file:
                    file.write(hashlib.sha256(content).digest() + content)
        return program

    @contextmanager
    def _beside_jax_cache(self) -> Iterator[None]:
        """Nor need JAX keep a second copy."""
        jax.config.update(_LEAST_KEPT, math.inf)
        try:
            yield
        finally:
            jax.config.update(_LEAST_KEPT, self._least_kept)


def _setting() -> tuple[Any, ...]:
    """The code, the libraries and the processor that programs are made from and for."""
    packages = Path(__file__).parents[1], Path(compiling.__file__).parent
    code = hashlib.sha256()
    for path in sorted(path for package in packages for path in package.rglob("*.py")):
        code.update(path.read_bytes())
    libraries = [version(name) for name in _TRACED_LIBRARIES]
    return code.digest(), libraries, sys.version, os.environ.get("XLA_FLAGS"), _processor()


def _processor() -> str:
    """The nodes of a cluster share a home, but not all their instructions."""
    with suppress(OSError, StopIteration), open("/proc/cpuinfo", encoding="latin-1") as lines:
        return next(line for line in lines if line.startswith(("flags", "Features")))
    return platform.node()
