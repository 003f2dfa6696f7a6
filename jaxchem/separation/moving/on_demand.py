"""The fits of moving peaks take long to compile, so a program holds them only if it may need them.

Outside `jit` the quick checks say whether it does. Inside, it must hold them all, unless it is
`provisional`: then it reports what it lacked, and its caller runs it again with that.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxchem_kernels.batching import anywhere

from ...core import validation

T = TypeVar("T")

STILL = -1  # in place of a mode


class Provision(NamedTuple):
    modes: frozenset[int] | None  # whose fits the program holds; None for all
    lacked: list[Array]  # for each check, the mode whose fit was needed but not held; else STILL

    def first_lacked(self) -> Array:
        """Later checks saw results that do not hold."""
        modes = jnp.array([*self.lacked, STILL], jnp.int32)
        return modes[jnp.argmax(modes != STILL)]


_provision: ContextVar[Provision | None] = ContextVar("provision", default=None)


@contextmanager
def provisional(modes: frozenset[int] | None) -> Iterator[Provision]:
    """Trace with the fits of these modes alone. The results hold only if nothing was lacked."""
    provision = Provision(modes=modes, lacked=[])
    token = _provision.set(provision)
    try:
        yield provision
    finally:
        _provision.reset(token)


def fitted_modes(modes: Sequence[int]) -> list[int]:
    provision = _provision.get()
    held = None if provision is None else provision.modes
    return [mode for mode in modes if held is None or mode in held]


def report(lacked: Array | None) -> None:
    """The mode that each sample asked for in vain, or STILL."""
    if (provision := _provision.get()) is not None and lacked is not None:
        provision.lacked.append(jnp.max(lacked))


def when_needed(
    condition: Array, slow: Callable[[], T], otherwise: T, mode: int | None = None
) -> T:
    """`slow()` if the condition holds anywhere. It is the fit of that `mode`, if one is given."""
    if not validation.is_traced(condition):
        return slow() if jax.device_get(condition).any() else otherwise
    provision = _provision.get()
    if provision is None or mode is None or fitted_modes([mode]):
        return lax.cond(anywhere(condition), slow, lambda: otherwise)
    provision.lacked.append(jnp.where(jnp.any(condition), mode, STILL))
    return otherwise
