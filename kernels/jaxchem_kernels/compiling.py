"""`jax.jit` for a solver, with the compiler's options that shorten the first call."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.extend.core

from .batching import on_cpu

T = TypeVar("T")
Arguments = ParamSpec("Arguments")

# This release's older code generator for the CPU takes half as long, and its code is as fast.
# Later releases lack it.
OPTIONS: dict[str, Any] | None = (
    {"xla_cpu_use_fusion_emitters": False} if jax.lib.__version__.startswith("0.10.") else None
)
# Without its optimisations the compiler takes a third as long, and small programs twice as long.
_UNOPTIMISED = (OPTIONS or {}) | {"xla_backend_optimization_level": 0}
_FEW_CELLS = 2**19
_NOT_TRACING = jax.extend.core.get_opaque_trace_state()
# If set, it runs each outermost call, as runner(jitted, static names, options, args, kwargs). With
# it the command line keeps programs between runs.
runner: Callable[..., Any] | None = None


def compiled(
    *static: str, brief: bool = False
) -> Callable[[Callable[Arguments, T]], Callable[Arguments, T]]:
    """As `jax.jit`, with the names of the arguments that shape the program.

    A `brief` one runs about once, so on a CPU and on small data it is not optimised.
    """

    def decorated(function: Callable[Arguments, T]) -> Callable[Arguments, T]:
        inner, optimised, unoptimised = (
            jax.jit(function, static_argnames=static, compiler_options=options)
            for options in (None, OPTIONS, _UNOPTIMISED)
        )

        @functools.wraps(function)
        def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> T:
            # Only the outermost program may have options.
            if jax.extend.core.get_opaque_trace_state() != _NOT_TRACING:
                return inner(*args, **kwargs)
            jitted, options = optimised, OPTIONS
            if brief and on_cpu() and _cells((args, kwargs)) <= _FEW_CELLS:
                jitted, options = unoptimised, _UNOPTIMISED
            if runner is not None:
                return runner(jitted, static, options, args, kwargs)
            return jitted(*args, **kwargs)

        call.trace = inner.trace  # type: ignore[attr-defined]
        return call

    return decorated


def _cells(tree: Any) -> int:
    return sum(getattr(leaf, "size", 1) for leaf in jax.tree.leaves(tree))
