"""Letting a solver that is written for one device take arrays from any device or mesh."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial, wraps
from typing import Any, ParamSpec, TypeVar

import jax
from jax import Array
from jax.sharding import AbstractMesh, AxisType, NamedSharding, PartitionSpec
from jaxchem_kernels import batching
from jaxtyping import PyTree

from .parallel import on_host, sample_sharding
from .validation import is_traced, is_tracing

T = TypeVar("T")
Arguments = ParamSpec("Arguments")


def placed(solver: Callable[Arguments, T], samples: str | None = None) -> Callable[Arguments, T]:
    """`solver` on the device that holds its data, and on whole arrays where they are sharded.

    A fit split among devices would make them wait for each other at every step. Only the argument
    named `samples` stays split along its first axis, for `parallel.shared_out`.
    """
    signature = inspect.signature(solver)

    @wraps(solver)
    def run(*args: Arguments.args, **kwargs: Arguments.kwargs) -> T:
        arrays = list(_arrays((args, kwargs)))
        mesh = _mesh(arrays)
        with ExitStack() as scopes:
            if (device := _holder(arrays)) is not None:
                scopes.enter_context(jax.default_device(device))
            if mesh is None and not any(map(_is_sharded, arrays)):
                return solver(*args, **kwargs)
            call = signature.bind(*args, **kwargs)
            traced = is_tracing(arrays)
            for name, value in call.arguments.items():
                if traced or name != samples or sample_sharding(value) is None:
                    call.arguments[name] = _map_arrays(_whole, value)
            if not traced:
                scopes.enter_context(jax.set_mesh(None))
            elif mesh is not None:
                return _on_automatic_axes(solver, call, mesh, samples)
            return solver(*call.args, **call.kwargs)

    return run


def placed_by_sample(solver: Callable[Arguments, T]) -> Callable[Arguments, T]:
    """As `placed`, where `X` and every array of the result have a row for each sample."""
    return placed(solver, "X")


def _is_leaf(node: object) -> bool:
    """JAX would sort the keys of a dictionary, whose order matters, and warn of an iterator."""
    opened = isinstance(node, tuple) or jax.tree_util.is_tree_node(type(node))
    return type(node) is dict or not opened


def _arrays(tree: PyTree) -> Iterator[Array]:
    for leaf in jax.tree.leaves(tree, is_leaf=_is_leaf):
        if type(leaf) is dict:
            yield from _arrays(list(leaf.values()))
        elif isinstance(leaf, jax.Array):
            yield leaf


def _map_arrays(function: Callable[[Array], Array], tree: PyTree) -> PyTree:
    def mapped(leaf: PyTree) -> PyTree:
        if type(leaf) is dict:
            return {key: _map_arrays(function, value) for key, value in leaf.items()}
        return function(leaf) if isinstance(leaf, jax.Array) else leaf

    return jax.tree.map(mapped, tree, is_leaf=_is_leaf)


def _mesh(arrays: list[Array]) -> AbstractMesh | None:
    """The mesh in force, or that of the traced arrays. Inside `shard_map` there is none left."""
    meshes = [jax.sharding.get_abstract_mesh()]
    meshes += [jax.typeof(x).sharding.mesh for x in arrays if is_traced(x)]
    mesh = next((mesh for mesh in meshes if not mesh.empty), None)
    return None if mesh is None or mesh.are_all_axes_manual else mesh


def _holder(arrays: list[Any]) -> Any:
    """A device that the arrays were put on, if the default one is not among them."""
    for x in arrays:
        if not is_traced(x) and x.committed:
            devices = x.sharding.addressable_devices
            return None if batching.device() in devices else min(devices, key=lambda one: one.id)
    return None


def _is_sharded(x: Any) -> bool:
    if is_traced(x):
        return False
    if hasattr(jax.sharding, "is_single_device_sharding"):  # JAX 0.12 deprecates the class
        return not jax.sharding.is_single_device_sharding(x.sharding)
    return not isinstance(x.sharding, jax.sharding.SingleDeviceSharding)


def _whole(x: Any) -> Any:
    if not _is_sharded(x):
        return x
    if jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key):
        return x.addressable_data(0)
    return on_host(x)


def _on_automatic_axes(
    solver: Callable[..., T], call: inspect.BoundArguments, mesh: AbstractMesh, samples: str | None
) -> T:
    """Explicit axes would have every operation of the solver say how its result is split."""
    types = (AxisType.Auto if kind == AxisType.Explicit else kind for kind in mesh.axis_types)
    automatic = mesh.update(axis_types=tuple(types))
    X = call.arguments.get(samples or "")
    rows = PartitionSpec(*jax.typeof(X).sharding.spec[:1]) if is_traced(X) else PartitionSpec()

    def enter(x: Any, *, split: bool) -> Any:
        if not is_traced(x):
            return x
        whole = NamedSharding(automatic, PartitionSpec())
        x = jax.reshard(x, whole) if mesh.explicit_axes else x
        return x if split else jax.lax.with_sharding_constraint(x, whole)

    with jax.sharding.use_abstract_mesh(automatic):
        for name, value in call.arguments.items():
            call.arguments[name] = _map_arrays(partial(enter, split=name == samples), value)
        outputs = solver(*call.args, **call.kwargs)
    if not mesh.explicit_axes:
        return outputs
    with jax.sharding.use_abstract_mesh(mesh):
        return _map_arrays(lambda x: jax.reshard(x, rows) if is_traced(x) else x, outputs)
