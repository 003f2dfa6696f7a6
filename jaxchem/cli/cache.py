"""Compiled programs, kept between runs of the command.

JAX's own cache knows a program by its lowered code, so each run would still trace the solvers,
which takes most of its time: with that cache a first calibration and prediction still take 4 to 6
imports of JAX, before any file is read or figure drawn. With this one the whole command takes 4.
Here a program is known by all that the tracing depends on.
"""

import hashlib
import inspect
import io
import math
import os
import pickle
import platform
import secrets
import stat
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import jax
import jax.numpy as jnp
from jax.experimental import serialize_executable
from jax.stages import Compiled
from jaxchem_kernels import batching, compiling

from ..io.atomic import replacing
from ..io.progress import say, stage
from .output import shown

MOST_BYTES = 500 * 10**6  # some hundred shapes of data
_ENTRIES = "*.program", "*-cache"  # ours, and JAX's own for single operations
_TRACED_LIBRARIES = (
    *("jax", "jaxlib", "ml_dtypes", "numpy", "opt_einsum", "scipy"),
    *("optax", "chex", "jaxtyping"),
)
_ENABLED, _FOLDER = "jax_enable_compilation_cache", "jax_compilation_cache_dir"
_LEAST_KEPT = "jax_persistent_cache_min_compile_time_secs"
_CHECKSUM = hashlib.sha256().digest_size
Arguments = dict[str, object]  # by name


@contextmanager
def keeping_programs() -> Iterator[None]:
    """In the user's cache folder, or in the one that is set for JAX."""
    folder, settings = _place(os.environ.get("JAX_COMPILATION_CACHE_DIR"))
    with _configured(settings), warnings.catch_warnings(), compiling.run_by(Programs(folder).run):
        # JAX then compiles anew, so the user has nothing to do.
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
        try:
            yield
        finally:
            if folder is not None and _is_writable(folder):
                trim(folder, MOST_BYTES)


@contextmanager
def _configured(settings: dict[str, object]) -> Iterator[None]:
    before = {name: jax.config.values[name] for name in settings}
    for name, value in settings.items():
        jax.config.update(name, value)
    try:
        yield
    finally:
        for name, value in before.items():
            jax.config.update(name, value)


def _place(given: str | None) -> tuple[Path | None, dict[str, object]]:
    """Our folder, if one can be trusted, and the settings for JAX's own cache."""
    from platformdirs import user_cache_path

    if given == "" or "://" in (given or "") or not jax.config.values[_ENABLED]:
        return None, {}
    of_jax = Path(given) if given else user_cache_path("jaxchem")
    ours = of_jax / "jaxchem" if given else of_jax
    settings: dict[str, object] = {} if given else {_FOLDER: str(of_jax), _LEAST_KEPT: 0}
    for folder in dict.fromkeys([of_jax, ours]):
        try:
            if folder == of_jax or _is_writable(of_jax):
                folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            exposed = _exposed(folder)
        except OSError:  # as in a read-only home, which only costs time
            return None, {_ENABLED: False} if folder == of_jax else settings
        if exposed is not None:
            say(
                f"jaxchem: note: compiled programs are not kept, because other users own or can "
                f"write to {shown(exposed)}: set JAX_COMPILATION_CACHE_DIR to a private folder"
            )
            return None, {_ENABLED: False}
        if not _is_writable(of_jax):
            settings[_LEAST_KEPT] = math.inf
    return ours, settings


def _exposed(folder: Path) -> Path | None:
    """The folder, or one above it, through which others could plant code that we would run."""
    if not _is_private(folder.stat()):
        return folder
    for parent in folder.resolve().parents if os.name == "posix" else ():
        if parent.stat().st_mode & (stat.S_IWOTH | stat.S_ISVTX) == stat.S_IWOTH:
            return parent
    return None


def _is_private(status: os.stat_result) -> bool:
    """Root can change any file, so what it owns is as safe. Windows shows no owner here."""
    if os.name != "posix":
        return True
    return status.st_uid in (os.geteuid(), 0) and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _is_writable(folder: Path) -> bool:
    """By its mode too, which `os.access` ignores for root."""
    return os.access(folder, os.W_OK) and bool(folder.stat().st_mode & stat.S_IWUSR)


def trim(folder: Path, most_bytes: int) -> None:
    """Delete the programs that were unused for longest, until the rest fit."""
    with suppress(OSError):  # another run is trimming
        entries = {path: path.stat() for pattern in _ENTRIES for path in folder.glob(pattern)}
        for path in sorted(entries, key=lambda path: -entries[path].st_mtime):
            if (most_bytes := most_bytes - entries[path].st_size) < 0:
                path.unlink()


class Programs:
    """For `compiling.run_by`. Only a CPU's programs go to the `folder`: no other was checked."""

    def __init__(self, folder: Path | None) -> None:
        self._folder, self._least_kept = folder, jax.config.values[_LEAST_KEPT]
        self._writable = folder is not None and _is_writable(folder)
        self._locks: dict[str, threading.Lock] = {}
        self._ready: dict[str, Compiled] = {}
        self._setting: tuple[object, ...] = ()

    def run(
        self,
        jitted: Callable[..., object],
        static: tuple[str, ...],
        options: compiling.Options,
        args: tuple[object, ...],
        kwargs: Arguments,
    ) -> object:
        call = inspect.signature(jitted).bind(*args, **kwargs)
        fixed = {name: value for name, value in call.arguments.items() if name in static}
        traced = {name: value for name, value in call.arguments.items() if name not in static}
        if (key := self._key(jitted, fixed, traced)) is None:
            return jitted(*args, **kwargs)

        def function(traced: Arguments) -> object:
            call.arguments.update(traced)
            return jitted.__wrapped__(*call.args, **call.kwargs)  # type: ignore[attr-defined]

        with self._locks.setdefault(key, threading.Lock()):  # threads may need the same one
            if key not in self._ready:
                self._ready[key] = self._load(key) or self._compile(key, function, options, traced)
        return self._ready[key](traced)

    def _key(
        self, jitted: Callable[..., object], fixed: Arguments, traced: Arguments
    ) -> str | None:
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

    def _load(self, key: str) -> Compiled | None:
        if (path := self._path(key)) is None:
            return None
        try:
            with path.open("rb") as file:
                content = file.read() if _is_private(os.fstat(file.fileno())) else b""
        except OSError:
            return None
        if hashlib.sha256(content[_CHECKSUM:]).digest() != content[:_CHECKSUM]:
            return None
        if self._writable:
            with suppress(OSError):
                os.utime(path)  # for `trim`
        if b"lapack_" in content:  # JAX links LAPACK only when it lowers a call to it
            jax.jit(jnp.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), jnp.float32))
        try:
            device, (code, inputs, outputs) = batching.device(), pickle.loads(content[_CHECKSUM:])
            return serialize_executable.deserialize_and_load(
                code, inputs, outputs, backend=device.client, execution_devices=[device]
            )
        except Exception:  # unpickling may raise anything, and compiling mends it all
            return None

    def _compile(
        self,
        key: str,
        function: Callable[[Arguments], object],
        options: compiling.Options,
        traced: Arguments,
    ) -> Compiled:
        path = self._path(key) if self._writable else None
        doing = f"compiling program {len(self._locks)}" + ", which later runs reuse" * bool(path)
        with stage(doing), ExitStack() as scopes:
            if path is not None:
                # A program from JAX's cache loses its code when saved again. No such has this name.
                function.__name__ = f"program_{secrets.token_hex(8)}"
                scopes.enter_context(self._beside_jax_cache())
            program = jax.jit(function, compiler_options=options).lower(traced).compile()
        if path is not None:
            with suppress(Exception):  # a program that cannot be kept only costs time
                content = pickle.dumps(serialize_executable.serialize(program))
                with replacing(path) as file:
                    file.write(hashlib.sha256(content).digest() + content)
                path.chmod(0o644)  # whatever the umask, or `_load` might refuse it
        return program

    @contextmanager
    def _beside_jax_cache(self) -> Iterator[None]:
        """Nor need JAX keep a second copy."""
        jax.config.update(_LEAST_KEPT, math.inf)
        try:
            yield
        finally:
            jax.config.update(_LEAST_KEPT, self._least_kept)


def _setting() -> tuple[object, ...]:
    """The code, the libraries and the processor that programs are made from and for."""
    packages = Path(__file__).parents[1], Path(compiling.__file__).parent
    code = hashlib.sha256()
    for path in sorted(path for package in packages for path in package.rglob("*.py")):
        code.update(path.read_bytes())
    libraries = [_version(name) for name in _TRACED_LIBRARIES]
    return code.digest(), libraries, sys.version, os.environ.get("XLA_FLAGS"), _processor()


def _version(library: str) -> str | None:
    try:
        return version(library)
    except PackageNotFoundError:  # only some releases of the others need it
        return None


def _processor() -> str:
    """The nodes of a cluster share a home, but not all their instructions."""
    with suppress(OSError, StopIteration), open("/proc/cpuinfo", encoding="latin-1") as lines:
        return next(line for line in lines if line.startswith(("flags", "Features")))
    return platform.node()
