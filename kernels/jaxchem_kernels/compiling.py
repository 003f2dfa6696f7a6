"""`jax.jit` for a solver, with the compiler's options that shorten the first call."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.extend.core

T = TypeVar("T")
Arguments = ParamSpec("Arguments")

# This release's older code generator for the CPU takes half as long, and its code is as fast.
# Later releases lack it.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False} if jax.lib.__version__.startswith("0.10.") else {}
_NOT_TRACING = jax.extend.core.get_opaque_trace_state()


def compiled(*static: str) -> Callable[[Callable[Arguments, T]], Callable[Arguments, T]]:
    """As `jax.jit`, with the names of the arguments that shape the program."""

    def decorated(function: Callable[Arguments, T]) -> Callable[Arguments, T]:
        inner: Any = jax.jit(function, static_argnames=static)
        if not _OPTIONS:
            return inner
        outermost: Any = jax.jit(function, static_argnames=static, compiler_options=_OPTIONS)

        @functools.wraps(function)
        def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> T:
            # Only the outermost program may have options.
            alone = jax.extend.core.get_opaque_trace_state() == _NOT_TRACING
            return (outermost if alone else inner)(*args, **kwargs)

        call.trace = inner.trace  # type: ignore[attr-defined]
        return call

    return decorated
