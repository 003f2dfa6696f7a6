"""The protocol that every hard model follows, and which of its parameters a fit may move."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import DTypeLike

from ..core import validation
from ..core.frozen import Frozen, keyword, static

# Each further start finds a few more minima, and costs as much as the first.
STARTS = 8


class Free(Frozen):
    """How a parameter may move. Each limit is a number, or has one entry for each of its values.

    Args:
        lower, upper: bounds.
        within: the furthest from the starting value. Zero holds a value fixed.
        shared: one value for all the experiments that leave it free, or one each.
    """

    lower: Any = -np.inf
    upper: Any = np.inf
    within: Any = keyword(default=np.inf)
    shared: bool = static(default=True, kw_only=True)

    def __post_init__(self) -> None:
        limits = self.lower, self.upper, self.within
        if any(map(validation.is_traced, jax.tree.leaves(limits))):
            return
        lower, upper, within = (np.array(limit, float) for limit in limits)
        if not (np.all(lower <= upper) and np.all(within >= 0)):
            raise ValueError(f"Free needs lower ≤ upper and within ≥ 0, not {self}")
        self._set(lower=lower, upper=upper, within=within)


class PhysicalModel(Frozen):
    """A law that gives concentration profiles.

    To write one, declare its parameters and conditions as annotated attributes, name those to
    fit in `free`, and define `profiles` with `jax.numpy`.
    """

    free: ClassVar[Any] = ()
    """What a fit moves unless told otherwise: names, or `{name: Free(...)}`."""

    # Parameters whose values can trade places at the cost of a negative spectrum.
    _exchangeable: ClassVar[tuple[str, ...]] = ()
    # Parameters that are decimal logarithms, and those that are positive and span many decades.
    _logarithms: ClassVar[tuple[str, ...]] = ()
    _factors: ClassVar[tuple[str, ...]] = ()
    # Parameters that the data may leave wholly open, so that a free step would be endless.
    _offsets: ClassVar[tuple[str, ...]] = ()
    # How many starts a fit tries by default where the given one leads to no sound result.
    _starts: ClassVar[int] = 1

    def profiles(self) -> Array:
        """Concentrations, (rows, species)."""
        raise NotImplementedError(f"{type(self).__name__} must define profiles()")

    def _usual_free(self) -> Any:
        return type(self).free

    def _zeros(self, name: str) -> tuple[int, ...]:
        """The values of a parameter that are zero by definition, and take no part in a fit."""
        return ()

    def _names(self) -> tuple[str, ...]:
        """Of the species, where the model knows them."""
        return ()

    def _silent(self) -> tuple[int, ...]:
        """The species that give no signal."""
        return ()

    def _absorbing(self, species: int) -> np.ndarray:
        return np.setdiff1d(np.arange(species), self._silent())

    def _check_free(self, name: str) -> None:
        fields = [field for field in vars(self) if field not in self._static]
        if name not in fields:
            raise ValueError(f"{type(self).__name__} has no parameter {name!r}; it has {fields}")

    def _shape(self) -> tuple[int, ...]:
        return jax.eval_shape(type(self).profiles, self).shape

    def _check_rows(self, rows: int, where: str) -> None:
        shape = self._shape()
        if len(shape) != 2 or shape[0] != rows:
            raise ValueError(
                f"{type(self).__name__} gives profiles of shape {shape}, but {where} has {rows} "
                "rows: its pH values or times must be one a row"
            )

    def _determined_within(self, name: str, values: Array) -> Array:
        """The largest standard error at which a value still counts as determined."""
        return jnp.abs(values) / 2


def silent_species(given: Any, species: int) -> tuple[int, ...]:
    silent = tuple(sorted(validation.indices(given, "silent") or ())) if np.size(given) else ()
    if len(silent) >= species or max(silent, default=0) >= species:
        raise ValueError(
            f"silent must list some of the {species} species, counted from 0, and not all: "
            f"not {list(silent)}"
        )
    return silent


Loose = tuple[dict[str, Free], ...]


def as_models(given: Any, free: Any) -> tuple[tuple[PhysicalModel, ...], Loose]:
    """A model and what is free in it, for each experiment."""
    models = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not models or not all(isinstance(model, PhysicalModel) for model in models):
        raise TypeError(
            f"model must be one such as AcidBase(...), or a list of them, not {given!r}"
        )
    each = isinstance(free, list | tuple) and any(not isinstance(item, str) for item in free)
    if each and len(free) != len(models):
        raise ValueError(f"free has {len(free)} entries for {len(models)} experiments")
    loose = []
    for model, entry in zip(models, free if each else [free] * len(models), strict=True):
        usual = _named(model._usual_free(), {})
        positive = dict.fromkeys(model._factors, Free(lower=0))
        loose.append(usual if entry is None else _named(entry, positive | usual))
        for name in loose[-1]:
            model._check_free(name)
    models = tuple(map(_with_arrays, models, loose))
    if len(names := {model._names() for model in models} - {()}) > 1:
        raise ValueError(
            f"experiments share spectra, so they need the same species in one order, not {names}"
        )
    if len({model._silent() for model in models}) > 1:
        raise ValueError("experiments share spectra, so the same species must be silent in all")
    starts: dict[str, Any] = {}
    for model, entry in zip(models, loose, strict=True):
        for name in (name for name, free in entry.items() if free.shared):
            leaves = jax.tree.leaves(getattr(model, name))
            if not any(map(validation.is_traced, leaves)):
                values = np.concatenate([np.ravel(leaf) for leaf in leaves])
                if not np.array_equal(starts.setdefault(name, values), values):
                    raise ValueError(
                        f"{name} is shared, but differs between experiments: give it one "
                        "starting value, or use Free(shared=False)"
                    )
    return models, tuple(loose)


def _named(free: Any, usual: Mapping[str, Free]) -> dict[str, Free]:
    if not isinstance(free, Mapping):
        return {
            name: usual.get(name, Free()) for name in ([free] if isinstance(free, str) else free)
        }
    if not all(isinstance(value, Free) for value in free.values()):
        raise TypeError(f"free maps names to Free(lower, upper), not {free!r}")
    return dict(free)


def _with_arrays(model: PhysicalModel, loose: Mapping[str, Free]) -> PhysicalModel:
    """A user's model may hold its parameters as lists or integers."""
    plain = (name for name in loose if not isinstance(getattr(model, name), tuple))
    return model._replace(
        **{n: validation.own_copy(getattr(model, n), n, missing=False) for n in plain}
    )


class Parameters:
    """The free parameters of several experiments as one vector, with its bounds."""

    def __init__(self, models: Sequence[PhysicalModel], loose: Loose, dtype: DTypeLike) -> None:
        self.given = tuple(models), loose
        self._models = validation.in_precision(tuple(models), dtype)
        self._places: list[dict[str, tuple[slice, Any]]] = [{} for _ in models]
        columns: list[list[Array]] = []
        shared_places: dict[Any, slice] = {}
        for index, (model, entry) in enumerate(zip(self._models, loose, strict=True)):
            for name, free in entry.items():
                values, unravel = ravel_pytree(getattr(model, name))
                column = [values, *_bounds(free, values.astype(dtype), name)]
                if zeros := model._zeros(name):
                    kept = np.setdiff1d(np.arange(len(values)), zeros)
                    unravel = jnp.zeros_like(values).at[kept].set
                    column = [part[kept] for part in column]
                values, key = column[0], name if free.shared else (name, index)
                if key not in shared_places:
                    first = sum(len(earlier[0]) for earlier in columns)
                    shared_places[key] = slice(first, first + len(values))
                    columns.append(column)
                elif shared_places[key].stop - shared_places[key].start != len(values):
                    raise ValueError(f"{name} is shared, but its size differs between experiments")
                self._places[index][name] = shared_places[key], unravel
        columns = columns or [[jnp.zeros(1, dtype)] * 3]  # nothing is free: one fixed stand-in
        parts = (jnp.concatenate(part).astype(dtype) for part in zip(*columns, strict=True))
        self.start, self.lower, self.upper = parts

    def named(self, x: Array) -> tuple[dict[str, Any], ...]:
        return tuple(
            {name: unravel(x[where]) for name, (where, unravel) in entry.items()}
            for entry in self._places
        )

    def models(self, x: Array) -> tuple[PhysicalModel, ...]:
        return tuple(
            m._replace(**entry) for m, entry in zip(self._models, self.named(x), strict=True)
        )

    def profiles(self, x: Array) -> Array:
        """(species, rows) of those that give a signal."""
        every = self.concentrations(x)
        return every[self.absorbing(len(every))] if self._models[0]._silent() else every

    def absorbing(self, species: int) -> np.ndarray:
        return self._models[0]._absorbing(species)

    def concentrations(self, x: Array) -> Array:
        """(species, rows), with the experiments one after another."""
        parts = [model.profiles().astype(x.dtype) for model in self.models(x)]
        if len(species := {part.shape[1] for part in parts}) > 1:
            raise ValueError(
                f"experiments share spectra, so their models need one set of species, not "
                f"{sorted(species)}; give an absent one a concentration of zero"
            )
        return jnp.concatenate(parts).T

    def determined_within(self, x: Array) -> Array:
        limits = jnp.full_like(x, -1)
        for model, entry in zip(self._models, self._places, strict=True):
            for name, (where, _) in entry.items():
                limits = limits.at[where].max(model._determined_within(name, x[where]))
        return limits

    def _marked(self, kind: str) -> np.ndarray:
        marks = np.zeros(len(self.start), bool)
        for model, entry in zip(self._models, self._places, strict=True):
            for name, (where, _) in entry.items():
                marks[where] |= name in getattr(model, kind)
        return marks

    @property
    def in_decades(self) -> np.ndarray:
        """Which values are known to act by their order of magnitude."""
        return self._marked("_logarithms") | self._marked("_factors")

    def shifted(self, x: Array, decades: Array | float) -> Array:
        return jnp.where(self._marked("_logarithms"), x + decades, x * 10**decades)

    def near(self, x: Array) -> tuple[Array, Array]:
        """How far one step may go: a factor of ten, beyond which slopes say little."""
        below, above = self.shifted(x, -1.0), self.shifted(x, 1.0)
        limited = self.in_decades & (below < above)
        reach = jnp.where(self._marked("_offsets"), self.determined_within(x), jnp.inf)
        return jnp.where(limited, below, x - reach), jnp.where(limited, above, x + reach)

    @property
    def exchangeable(self) -> bool:
        return bool(np.sum(self._marked("_exchangeable")) > 1)

    def on_bound(self, x: Array) -> Array:
        return jnp.any((self.lower < self.upper) & ((x <= self.lower) | (x >= self.upper)))


def _bounds(free: Free, values: Array, name: str) -> tuple[Array, Array]:
    limits = [
        jnp.ravel(jnp.asarray(v, values.dtype)) for v in (free.lower, free.upper, free.within)
    ]
    if any(len(limit) not in (1, len(values)) for limit in limits):
        raise ValueError(f"the limits of {name} must be numbers, or have its {len(values)} entries")
    lower, upper, within = limits
    return jnp.clip(values - within, lower, upper), jnp.clip(values + within, lower, upper)
