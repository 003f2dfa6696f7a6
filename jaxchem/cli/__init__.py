"""The `jaxchem` command."""

import contextlib
import os
import shlex
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import jax

from .commands import demo, devices, fit, quantify, resolve, study
from .options import parser
from .output import Lossy

_COMMANDS = {
    "quantify": quantify.quantify,
    "calibrate": quantify.calibrate,
    "predict": quantify.predict,
    "resolve": resolve.resolve,
    "fit": fit.fit,
    "study": study.study,
    "demo": demo.demo,
    "devices": devices.devices,
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    arguments = sys.argv[1:] if arguments is None else list(arguments)
    options = parser().parse_args(arguments)
    options.line, options.notes = shlex.join(["jaxchem", *arguments]), []

    def note(message: Any, *_: Any) -> None:
        if str(message) not in options.notes:
            options.notes.append(str(message))
            print(f"jaxchem: note: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = note  # type: ignore[assignment]
        warnings.filterwarnings("default", category=UserWarning, module="jaxchem")
        warnings.filterwarnings("default", "samples on axes of their own")
        warnings.filterwarnings("ignore", "Glyph .* missing")
        try:
            return _COMMANDS[options.command](options)
        except OSError as error:
            message = f"{error.filename}: {error.strerror}" if error.filename else str(error)
        except (ValueError, TypeError) as error:
            message = str(error)
        except MemoryError:
            message = "there is not enough memory for these data"
        except KeyboardInterrupt:
            return 130
    print(f"jaxchem: error: {' '.join(message.split())}", file=sys.stderr)
    return 2


def run() -> int:
    """`main` as a program, which keeps what it compiles for the next time."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        from platformdirs import user_cache_path

        folder = user_cache_path("jaxchem")
        with contextlib.suppress(OSError):  # a read-only home only costs time
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    for stream in sys.stdout, sys.stderr:
        stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    sys.stdout, sys.stderr = Lossy(sys.stdout), Lossy(sys.stderr)
    return main()
