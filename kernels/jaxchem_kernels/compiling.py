"""`jax.jit` for a solver, with the compiler's options that shorten the first call."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.extend.core

from .batching import on_cpu

T = TypeVar("T")
Arguments = ParamSpec("Arguments")
Options = dict[str, bool | int]

# The older code generator for the CPU takes half as long, and its code is as fast.
_OLDER_GENERATOR: Options = {"xla_cpu_use_fusion_emitters": False}
# Without its optimisations the compiler takes a third as long, and small programs twice as long.
_BRIEF: Options = {"xla_backend_optimization_level": 0}
# With the first level it takes three quarters as long, and only long loops are slower. Short
# products lose by being shared among threads.
_WIDE: Options = {"xla_backend_optimization_level": 1, "xla_cpu_multi_thread_eigen": False}
_FEW_CELLS = 2**21  # on so many, a calibration compiles 4 s sooner and runs up to 1 s longer
_NOT_TRACING = jax.extend.core.get_opaque_trace_state()

# `with run_by(runner)` hands this thread's outermost calls to runner(jitted, static names, options,
# args, kwargs). A runner may keep programs between processes.
run_by = jax.make_user_context(None)


@functools.cache
def _usual_options() -> Options:
    """Not every compiler has the older generator. Asked late, as an import must open no device."""
    try:
        jax.jit(lambda: None, compiler_options=_OLDER_GENERATOR).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return _OLDER_GENERATOR


def compiled(
    *static: str, brief: bool = False, wide: bool = False
) -> Callable[[Callable[Arguments, T]], Callable[Arguments, T]]:
    """As `jax.jit`, with the names of the arguments that shape the program.

    A `brief` one runs about once, so on a CPU and on small data it is not optimised. A `wide`
    one has many short operations on a batch, which gain nothing from the last optimisations.
    """

    def decorated(function: Callable[Arguments, T]) -> Callable[Arguments, T]:
        inner = jax.jit(function, static_argnames=static)

        @functools.cache
        def outermost(**extra: bool | int) -> tuple[Callable[..., T], Options]:
            options = _usual_options() | extra
            return jax.jit(function, static_argnames=static, compiler_options=options), options

        def chosen(*arguments: object) -> tuple[Any, Options]:
            if brief and on_cpu() and _cells(arguments) <= _FEW_CELLS:
                return outermost(**_BRIEF)
            return outermost(**_WIDE) if wide and on_cpu() else outermost()

        @functools.wraps(function)
        def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> T:
            # Only the outermost program may have options.
            if jax.extend.core.get_opaque_trace_state() != _NOT_TRACING:
                return inner(*args, **kwargs)
            jitted, options = chosen(args, kwargs)
            if run_by.value is not None:
                return run_by.value(jitted, static, options, args, kwargs)
            return _explained(jitted, *args, **kwargs)

        call.lower = lambda *args: _explained(chosen(args)[0].lower, *args)  # type: ignore[attr-defined]
        return call

    return decorated


def _explained(function: Callable[..., T], /, *args: object, **kwargs: object) -> T:
    try:
        return function(*args, **kwargs)
    except jax.errors.TracerArrayConversionError as error:
        error.add_note(
            "A function of your own, which the traceback names, calls NumPy while it is compiled. "
            "Import jax.numpy as jnp, and write jnp.median for np.median, and so on."
        )
        raise


def _cells(tree: object) -> int:
    return sum(getattr(leaf, "size", 1) for leaf in jax.tree.leaves(tree))
