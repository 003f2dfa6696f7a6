"""JAX's settings: the one that an import changes, and those that a worker thread inherits."""

import dis
import inspect
import os
import traceback
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, TypeVar

import jax
from jaxchem_kernels import batching, compiling

T = TypeVar("T")

_X64 = "jax_enable_x64"
_SCOPED: list[Any] = [one for one in vars(jax).values() if isinstance(one, type(jax.enable_x64))]


def precision_is_chosen() -> bool:
    """Whether the environment sets 64-bit mode, or code that is importing jaxchem did above.

    JAX keeps no record of an update to the default value, so only that code can tell.
    """
    return _X64.upper() in os.environ or any(
        step.opname == "LOAD_CONST" and step.argval == _X64 and step.offset < frame.f_lasti
        for frame, _ in traceback.walk_stack(inspect.currentframe())
        if _X64 in frame.f_code.co_consts
        for step in dis.get_instructions(frame.f_code)
    )


def inheriting(function: Callable[..., T]) -> Callable[..., T]:
    """`function` for another thread, under this one's settings. JAX keeps them for each thread."""
    values = [(setting, setting.value) for setting in (*_SCOPED, batching.within, compiling.run_by)]
    mesh, eager = jax.sharding.get_mesh(), jax.config.values["jax_disable_jit"]

    def inherited(*arguments: Any) -> T:
        with ExitStack() as scopes:
            for setting, value in values:
                if setting.value != value:
                    scopes.enter_context(setting(value))
            scopes.enter_context(jax.disable_jit(eager))
            if not mesh.empty:
                scopes.enter_context(jax.set_mesh(mesh))
            return function(*arguments)

    return inherited
