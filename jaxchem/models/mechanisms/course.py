"""What the kinetic models share: their clock, and their amounts by name."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core import validation
from ..model import Free, PhysicalModel


class _Fields:
    """Each model declares these itself, in the order of its arguments."""

    time: Any
    time_zero: Any
    initial: Any


class Course(PhysicalModel, _Fields):
    """The course of a reaction. Before `time_zero` nothing has reacted."""

    free: ClassVar[Any] = {"rates": Free(lower=0)}
    _exchangeable, _offsets = ("rates",), ("time_zero",)

    def _check_values(self, amounts: Sequence[str]) -> None:
        """`amounts` name the lists that cannot be negative, such as the rates."""
        for name in "time", *amounts:
            values = validation.own_copy(getattr(self, name), name, missing=False)
            if values.ndim > 1:
                raise ValueError(f"{name} must be a list of values, not of shape {values.shape}")
            if name in amounts and not validation.is_traced(values) and np.min(values) < 0:
                raise ValueError(f"{name} must be a list of values, none below zero")
            self._set(**{name: values.reshape(-1)})
        self._set(time_zero=validation.own_copy(self.time_zero, "time_zero", missing=False))
        validation.expect_shape(self.time_zero, "time_zero", (), "one number")
        known = not (validation.is_traced(self.time) or validation.is_traced(self.time_zero))
        if known and np.min(self.time) < np.max(self.time) <= self.time_zero:
            raise ValueError(f"time must be after time_zero, {self.time_zero:g}, in some row")

    def _list_initial(self) -> None:
        if isinstance(self.initial, Mapping):
            amounts = {self._place(name, "initial"): c for name, c in self.initial.items()}
            self._set(initial=[amounts.get(place, 0) for place in range(len(self._names()))])

    def _place(self, name: str, where: str) -> int:
        if name not in (species := self._names()):
            known = f"the species are {list(species)}" if species else "the reactions name none"
            raise ValueError(f"{where} names {name!r}, but {known}")
        return species.index(name)

    def _elapsed(self) -> Array:
        time = jnp.asarray(self.time)
        elapsed = time - jnp.asarray(self.time_zero, time.dtype)
        return jnp.where(elapsed >= 0, elapsed, 0)

    def _determined_within(self, name: str, values: Array) -> Array:
        if name == "time_zero":
            return jnp.full_like(values, jnp.ptp(jnp.asarray(self.time)) / 10)
        return super()._determined_within(name, values)
