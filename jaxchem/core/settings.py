"""The settings of JAX that a worker thread inherits."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, TypeVar

import jax
from jaxchem_kernels import batching, compiling

T = TypeVar("T")

_SCOPED: list[Any] = [one for one in vars(jax).values() if isinstance(one, type(jax.enable_x64))]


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
