"""Several matrices joined into one."""

from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from . import validation

Sizes = tuple[tuple[int, ...], tuple[int, ...]]


def is_multiset(data: object) -> bool:
    """A list of matrices, or of lists of them; not a matrix written as nested lists."""
    if not isinstance(data, list | tuple) or not data:
        return False
    depth, item = 0, data
    while isinstance(item, list | tuple) and item:
        depth, item = depth + 1, item[0]
    return item is None or depth + np.ndim(item) > 2


def assemble(data: Any, name: str = "data") -> tuple[Array, Sizes, bool | None]:
    """The joined matrix, its submatrices' rows and channels, and whether cells are missing.

    `[a, b]` stacks matrices that share channels. `[[a, b]]` joins matrices that share rows.
    `[[a, b], [c, None]]` does both, with one block not measured.
    """
    if is_multiset(data):
        data, sizes = _join([row if is_multiset(row) else [row] for row in data], name)
    else:
        sizes = None
    values, missing = validation.inspected(data, name)
    if values.ndim != 2:
        raise ValueError(
            f"{name} must be (rows, channels) or a list of such matrices, but its shape is "
            f"{values.shape}"
            + (
                f"; for a multiset pass list({name}), and for an image image=True"
                if values.ndim == 3
                else ""
            )
        )
    return values, sizes or ((values.shape[0],), (values.shape[1],)), missing


def _join(grid: list[Any], name: str) -> tuple[Array, Sizes]:
    if len({len(row) for row in grid}) > 1:
        raise ValueError(f"each row of {name} needs the same number of blocks; None marks a gap")
    blocks = {}
    sizes: tuple[dict[int, int], dict[int, int]] = {}, {}
    for i, row in enumerate(grid):
        for j, block in enumerate(row):
            if block is None:
                continue
            label = f"{name}[{i}]" + (f"[{j}]" if len(row) > 1 else "")
            blocks[i, j] = block = validation.matrix(block, label)
            for axis, (what, index) in enumerate([("rows", i), ("channels", j)]):
                if sizes[axis].setdefault(index, block.shape[axis]) != block.shape[axis]:
                    raise ValueError(
                        f"{label} has {block.shape[axis]} {what}, but the matrices it is joined "
                        f"to have {sizes[axis][index]}. [a, b] joins matrices that share "
                        "channels, and [[a, b]] matrices that share rows"
                    )
    if len(sizes[0]) < len(grid) or len(sizes[1]) < len(grid[0]):
        raise ValueError(f"{name} has a row or column of blocks that are all None")
    rows, channels = (tuple(size for _, size in sorted(axis.items())) for axis in sizes)
    xp: ModuleType = jnp if any(map(validation.is_traced, blocks.values())) else np
    dtype = np.result_type(*(block.dtype for block in blocks.values()))
    joined = xp.block(
        [
            [
                blocks[i, j] if (i, j) in blocks else np.full((m, n), np.nan, dtype)
                for j, n in enumerate(channels)
            ]
            for i, m in enumerate(rows)
        ]
    )
    return joined, (rows, channels)


def require_rank(components: int, shape: tuple[int, ...]) -> None:
    if components > min(shape):
        raise ValueError(
            f"{components} components are more than the data allow: {shape[0]} rows and "
            f"{shape[1]} channels hold at most {min(shape)}"
        )
