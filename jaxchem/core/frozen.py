"""The base of every method, constraint, model and result: a frozen dataclass that is a pytree."""

import dataclasses
from collections.abc import Hashable, Iterable
from typing import Any, ClassVar, Self, dataclass_transform

import jax
import numpy as np
from jaxtyping import PyTree

from .status import describe


def static(*, default: Any = dataclasses.MISSING, kw_only: bool = False) -> Any:
    """A field that shapes the compiled program. It must be hashable, and is never traced."""
    return dataclasses.field(default=default, kw_only=kw_only, metadata={"static": True})


def keyword(*, default: Any, kw_only: bool = True) -> Any:
    """A traced field that is given by name."""
    return dataclasses.field(default=default, kw_only=kw_only)


@dataclass_transform(frozen_default=True, field_specifiers=(static, keyword))
class Frozen:
    """Annotated attributes of a subclass become its fields."""

    _static: ClassVar[tuple[str, ...]]

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = tuple(f.name for f in fields if f.metadata.get("static"))
        traced = tuple(f.name for f in fields if not f.metadata.get("static"))
        cls._static = fixed

        def flatten(self: "Frozen") -> tuple[list[PyTree], tuple[Hashable, ...]]:
            values = self.__dict__
            return [values[name] for name in traced], tuple([values[name] for name in fixed])

        def with_keys(self: "Frozen") -> tuple[list[PyTree], tuple[Hashable, ...]]:
            leaves, settings = flatten(self)
            return list(zip(map(jax.tree_util.GetAttrKey, traced), leaves, strict=True)), settings

        def unflatten(settings: tuple[Hashable, ...], leaves: Iterable[PyTree]) -> "Frozen":
            # JAX rebuilds trees from placeholders, which must not meet the checks in __init__.
            self = object.__new__(cls)
            self.__dict__.update(zip(fixed + traced, (*settings, *leaves), strict=True))
            return self

        jax.tree_util.register_pytree_with_keys(cls, with_keys, unflatten, flatten)

    def _set(self, **values: object) -> None:
        """For `__post_init__`, to store arguments in their normal form."""
        self.__dict__.update(values)

    def _replace(self, **values: object) -> Self:
        copy = object.__new__(type(self))
        copy.__dict__.update(self.__dict__, **values)
        return copy

    def __repr__(self) -> str:
        public = ((k, v) for k, v in self.__dict__.items() if not k.startswith("_"))
        shown = (f"{k}={_brief(k, v)}" for k, v in public if v is not None)
        return f"{type(self).__name__}({', '.join(shown)})"


def _brief(name: str, value: object) -> str:
    if isinstance(value, tuple) and not hasattr(value, "_fields"):
        return f"({', '.join(_brief(name, item) for item in value)})"
    if isinstance(value, jax.core.Tracer) or not isinstance(value, jax.Array | np.ndarray):
        return repr(value)
    if name == "status":
        return describe(value)
    if name == "out_of_range":
        return f"{np.count_nonzero(value)} of {value.size}"
    if value.size <= 6 and value.ndim <= 1:
        return np.array2string(np.asarray(value), precision=4, separator=", ")
    return f"{value.dtype}{list(value.shape)}"
