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
OPTIONS = (
    {"xla_cpu_use_fusion_emitters": False} if jax.lib.__version__.startswith("0.10.") else None
)
_NOT_TRACING = jax.extend.core.get_opaque_trace_state()
# If set, it runs each outermost call, as runner(jitted, static names, args, kwargs). With it the
# command line keeps programs between runs.
runner: Callable[..., Any] | None = None


def compiled(*static: str) -> Callable[[Callable[Arguments, T]], Callable[Arguments, T]]:
    """As `jax.jit`, with the names of the arguments that shape the program."""

    def decorated(function: Callable[Arguments, T]) -> Callable[Arguments, T]:
        inner: Any = jax.jit(function, static_argnames=static)
        outermost: Any = jax.jit(function, static_argnames=static, compiler_options=OPTIONS)

        @functools.wraps(function)
        def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> T:
            # Only the outermost program may have options.
            if jax.extend.core.get_opaque_trace_state() != _NOT_TRACING:
                return inner(*args, **kwargs)
            if runner is not None:
                return runner(outermost, static, args, kwargs)
            return outermost(*args, **kwargs)

        call.trace = inner.trace  # type: ignore[attr-defined]
        return call

    return decorated
