"""Spectral images as the matrix that MCR-ALS takes: a row for each pixel."""

import math
from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxchem_kernels.algebra import lowrank
from jaxchem_kernels.algebra.select import independent_rows
from jaxchem_kernels.implicit import constant
from jaxchem_kernels.products import length, matmul, ratio

from ..core import validation
from .constraints.base import Constraint, Maps
from .constraints.linear import Closure, Known
from .constraints.shapes import Monotonic, Unimodal

_ENOUGH_PIXELS = 10_000  # to show the spectra's space, and the number of components


class Pixels(NamedTuple):
    rows: Array  # (pixels, channels) of all the images
    maps: Maps
    missing: bool | None  # whether a pixel lacks only some of its channels
    measured: Any  # (pixels, 1), if whole pixels are masked and nothing else is


def unfolded(data: Any) -> Pixels:
    several = isinstance(data, list | tuple) and len(data) > 0 and np.ndim(data[0]) == 3
    images = [validation.floats(image, "data") for image in (data if several else [data])]
    for image in images:
        if image.ndim != 3 or image.shape[2] != images[0].shape[2]:
            raise ValueError(
                "with image=True, data must be (y, x, channels) or a list of such with the same "
                f"channels, but its shape is {' and '.join(str(each.shape) for each in images)}"
            )
    maps = tuple(image.shape[:2] for image in images)
    rows, missing = validation.inspected(
        _joined([i.reshape(-1, i.shape[2]) for i in images]), "data"
    )
    if missing:
        gaps = np.isnan(constant(rows))
        if np.array_equal(
            masked := gaps.all(axis=1, keepdims=True), gaps.any(axis=1, keepdims=True)
        ):
            if masked.all():
                raise ValueError("every pixel of data is NaN")
            return Pixels(rows, maps, False, (~masked).astype(rows.dtype))
    return Pixels(rows, maps, missing, None)


def _joined(parts: Sequence[Array]) -> Array:
    xp: ModuleType = jnp if any(map(validation.is_traced, parts)) else np
    return parts[0] if len(parts) == 1 else xp.concatenate(parts)


def by_pixel(values: Any, maps: Maps) -> Any:
    """Values that begin with the shape of the map, or a list of such, with a row for each pixel."""
    parts = values if len(maps) > 1 and isinstance(values, list | tuple) else [values]
    if values is None or [np.shape(part)[:2] for part in parts] != list(maps):
        return values
    parts = [validation.floats(part, "a map") for part in parts]
    return _joined([part.reshape(-1, *part.shape[2:]) for part in parts])


def weights_by_pixel(weights: Any, rows: Array, maps: Maps) -> Any:
    """Those of one image are checked in its own shape, so that an error speaks of that."""
    if len(maps) > 1 or np.ndim(weights) != 3:
        return by_pixel(weights, maps)
    weights = validation.cell_weights(weights, rows.reshape(*maps[0], -1))
    xp: ModuleType = jnp if validation.is_traced(weights) else np
    return xp.broadcast_to(weights, (*maps[0], weights.shape[2])).reshape(len(rows), -1)


def on_pixels(constraint: Constraint, maps: Maps) -> Constraint:
    chosen = tuple(maps[i] for i in constraint.submatrices or range(len(maps)) if i < len(maps))
    if isinstance(constraint, Unimodal | Monotonic):
        raise ValueError(f"{type(constraint).__name__} needs rows in an order, which pixels lack")
    if isinstance(constraint, Known):
        return constraint._replace(values=by_pixel(constraint.values, chosen))
    if isinstance(constraint, Closure):
        return constraint._replace(total=by_pixel(constraint.total, chosen))
    return constraint


def some_pixels(rows: Any) -> Any:
    """Spread over the image by a step that is unlikely to divide its width."""
    return rows[:: (math.ceil(len(rows) / _ENOUGH_PIXELS) - 1) * 2 + 1]


def purest_pixels(rows: Array, components: int) -> Array:
    """As `purest_rows`, among principal scores. Those take little memory, and the purest of very
    many pixels would else be the noisiest."""
    axes = lowrank.leading_vectors(some_pixels(rows).T, components)
    scores = matmul(rows, axes)
    areas = jnp.abs(matmul(scores, jnp.sum(axes, axis=0)))[:, None]
    # A spectrum of both signs may have no area, so its length stands in.
    sizes = jnp.maximum(areas, length(scores, axis=1, keepdims=True))
    scaled = ratio(scores, sizes + 0.05 * jnp.max(sizes))
    return matmul(
        scores[independent_rows(scaled, jnp.ones(len(rows), rows.dtype), components)], axes.T
    )
