"""A smooth field of shifts between two images, from their peaks. A trace is one column.

Each peak of the reference is matched on its own by normalised correlation. Its height therefore
does not matter, and a peak that the reference lacks spoils only the matches that it overlaps.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxchem_kernels.algebra.small import solve
from jaxchem_kernels.products import einsum, matmul, ratio, unit
from jaxchem_kernels.signals.resample import tents

Pair = tuple[int, int]

_LANDMARKS = 640
_RIDGE = 15  # modulations


class Landmarks(NamedTuple):
    places: Array  # (peaks, 2)
    patches: Array  # (peaks, rows, columns): windowed, of zero mean and unit length
    window: Array
    widths: Array  # (2,) the typical half-width of a peak
    trust: Array  # (peaks,) zero where there is no real peak


class Field(NamedTuple):
    """Shifts: a smooth part between knots, and what each matched peak adds about itself."""

    knots: Array  # (2, row knots, column knots), along each axis
    extra: Array  # (peaks,) along the finely sampled axis
    weights: Array  # (peaks,) zero where the match is in doubt


def without_ridges(image: Array) -> Array:
    """Column bleed runs along the first dimension, and does not move as peaks do."""
    if image.shape[1] == 1:
        return image
    least = lax.reduce_window(image, jnp.inf, lax.min, (_RIDGE, 1), (1, 1), "SAME")
    return image - lax.reduce_window(least, -jnp.inf, lax.max, (_RIDGE, 1), (1, 1), "SAME")


def local_shifts(field: Field, places: Array, widths: Array, rows: Array, columns: Array) -> Array:
    """The peaks' own part at (rows, columns): level across each peak, and fading beyond it."""
    along, across = (
        jnp.exp(-0.5 * ((at[:, None] - places[None, :, axis]) / (2 * widths[axis])) ** 2)
        for axis, at in enumerate((rows, columns))
    )
    total = matmul(along * (field.weights * field.extra)[None], across.T)
    return total / (matmul(along * field.weights[None], across.T) + 0.03)


def _cut(image: Array, places: Array, half: Pair) -> Array:
    """The patch about each place, level beyond the image's edges."""
    rows, columns = (
        jnp.clip(places[:, axis, None] + jnp.arange(-h, h + 1)[None], 0, image.shape[axis] - 1)
        for axis, h in enumerate(half)
    )
    return image[rows[:, :, None], columns[:, None]]


def landmarks(reference: Array, half: Pair) -> Landmarks:
    """The highest local maximum in each tile of a grid."""
    near = tuple(min(2 * (h // 4) + 3, 2 * h + 1) for h in half)
    is_peak = reference >= lax.reduce_window(reference, -jnp.inf, lax.max, near, (1, 1), "SAME")
    across = min(8, -(-reference.shape[1] // (2 * half[1] + 1)))
    tiles = min(_LANDMARKS // across, -(-len(reference) // max(half[0] // 2, 3))), across
    size = [-(-n // t) for n, t in zip(reference.shape, tiles, strict=True)]
    pads = [(0, s * t - n) for s, t, n in zip(size, tiles, reference.shape, strict=True)]
    heights = jnp.pad(jnp.where(is_peak, reference, -jnp.inf), pads, constant_values=-jnp.inf)
    heights = heights.reshape(tiles[0], size[0], tiles[1], size[1]).swapaxes(1, 2)
    within = jnp.divmod(jnp.argmax(heights.reshape(*tiles, -1), axis=2), size[1])
    places = (
        (jnp.indices(tiles) * jnp.array(size)[:, None, None] + jnp.stack(within)).reshape(2, -1).T
    )
    patches = _cut(reference, places, half)

    # A peak counts by its rise above the patch's edges, against the noise that the flattest show.
    lines = [patches[:, :, half[1]], patches[:, half[0], :]]
    line = lines[int(half[1] > 0)]
    rise = line[:, line.shape[1] // 2] - jnp.maximum(
        *(jnp.min(p, 1) for p in jnp.array_split(line, 2, 1))
    )
    noise = jnp.sort(jnp.std(jnp.diff(line, 2), axis=1))[len(line) // 10] / 6**0.5
    real = jnp.isfinite(jnp.max(heights, axis=(2, 3))).ravel() & (rise > 8 * noise)
    trust = jnp.where(real, jnp.clip(ratio(rise, jnp.max(rise)) * 30, 0, 1) ** 0.25, 0)
    widths, window = [], []
    for line, h in zip(lines, half, strict=True):
        high = line > (line[:, h] - rise / 2)[:, None]
        entry = jnp.sum(
            jnp.cumprod(high[:, h:], 1) + jnp.cumprod(high[:, h::-1], 1), 1, reference.dtype
        )
        widths.append(
            jnp.clip(ratio(jnp.sum(trust * entry), 2 * jnp.sum(trust)) - 0.5, 1, max(h, 1))
        )
        window.append(jnp.exp(-0.5 * (jnp.arange(-h, h + 1) / (1.5 * widths[-1])) ** 2))
    weights = window[0][:, None] * window[1][None]
    weights /= jnp.sum(weights)
    centred = patches - einsum("kab,ab->k", patches, weights)[:, None, None]
    scaled = unit((centred * jnp.sqrt(weights)[None]).reshape(len(places), -1), axis=1)
    patches = scaled.reshape(centred.shape) * jnp.sqrt(weights)[None]
    return Landmarks(
        places=places, patches=patches, window=weights, widths=jnp.stack(widths), trust=trust
    )


def _matches(image: Array, marks: Landmarks, max_shift: Pair) -> Array:
    """(peaks, row shifts, column shifts): the correlation of each patch with the shifted image."""
    rows, columns = marks.window.shape
    region = _cut(image, marks.places, (rows // 2 + max_shift[0], columns // 2 + max_shift[1]))
    region = ratio(region, jnp.max(jnp.abs(region), axis=(1, 2), keepdims=True))
    region -= jnp.mean(region, axis=(1, 2), keepdims=True)
    shape = len(region), 2 * max_shift[0] + 1, 2 * max_shift[1] + 1

    def add(cell: Array, sums: tuple[Array, ...]) -> tuple[Array, ...]:
        a, b = jnp.divmod(cell, columns)
        part, weight = lax.dynamic_slice(region, (0 * a, a, b), shape), marks.window[a, b]
        terms = marks.patches[:, a, b, None, None] * part, weight * part, weight * part**2
        return tuple(total + term for total, term in zip(sums, terms, strict=True))

    product, mean, square = lax.fori_loop(
        0, rows * columns, add, (jnp.zeros(shape, image.dtype),) * 3
    )
    return jnp.nan_to_num(jnp.clip(product / jnp.sqrt(jnp.maximum(square - mean**2, 1e-7)), -1, 1))


def _best_path(score: Array, widths: Array) -> Array:
    """(knots, 2): a cell of `score` (knots, a, b) at each knot, for most at least change."""
    cells = jnp.indices(score.shape[1:]).reshape(2, -1).T
    scaled = (cells - jnp.array(score.shape[1:])[None] // 2) / widths[None]
    # With few peaks in common, a neighbour must not outvote a small, steady shift.
    # A trace may have a single narrow peak, whose one vote must pay for the largest shift.
    along = 3 if score.shape[2] > 1 else jnp.minimum(1, 4 * widths[0] / score.shape[1])
    scaled *= jnp.array([[along, 1]], scaled.dtype)
    change = 0.15 * jnp.sum(jnp.abs(scaled[:, None] - scaled[None]), axis=2)
    score = score.reshape(len(score), -1) - 0.03 * jnp.sum(jnp.abs(scaled), axis=1)[None]

    def forward(total: Array, entry: Array) -> tuple[Array, Array]:
        options = total[None] - change
        return entry + jnp.max(options, axis=1), jnp.argmax(options, axis=1)

    total, origins = lax.scan(forward, jnp.zeros_like(score[0]), score)
    path = lax.scan(lambda at, origin: (origin[at], at), jnp.argmax(total), origins, reverse=True)[
        1
    ]
    return cells[path]


def shift_field(
    image: Array, marks: Landmarks, max_shift: Pair, knots: tuple[Array, Array]
) -> Field:
    """How much later than the reference the image lies."""
    dtype, shape = image.dtype, (len(knots[0]), len(knots[1]))
    outer = (
        max_shift[0] + (max_shift[0] > 0),
        max_shift[1] + (max_shift[1] > 0),
    )  # room to interpolate the last
    matches, centre = _matches(image, marks, outer), jnp.array(outer, dtype)
    along, across = (tents(marks.places[:, i].astype(dtype), knots[i]) for i in range(2))
    basis = (along[:, :, None] * across[:, None]).reshape(len(along), -1)
    votes = einsum("ks,kab->sab", along * marks.trust[:, None], jnp.maximum(matches, 0) ** 4)
    coarse = _best_path(votes, marks.widths).astype(dtype) - centre[None]
    grid = jnp.indices(matches.shape[1:], dtype) - centre[:, None, None]
    roughness = _roughness(shape, dtype)

    def locate(field: Array, gate: Array | float) -> tuple[Array, Array, Array, Array]:
        """Of each peak's matches, the best near the field so far."""
        expected = matmul(basis, field)
        apart = (grid[None] - expected[:, :, None, None]) / marks.widths[None, :, None, None]
        merit = matches - jnp.sum(apart**2, axis=1) / (20 * gate**2)
        best = jnp.argmax(merit.reshape(len(basis), -1), axis=1)
        apex = jnp.stack(jnp.divmod(best, matches.shape[2]), axis=1)
        near = jax.vmap(lambda entry, at: _cut(entry, at[None], (1, 1))[0])(matches, apex)
        peak, sides = near[:, 1, 1, None], jnp.stack([near[:, ::2, 1], near[:, 1, ::2]], axis=1)
        bend = jnp.maximum(2 * peak - jnp.sum(sides, axis=2), 0)
        fraction = jnp.clip(ratio(sides[..., 1] - sides[..., 0], 2 * bend), -1, 1)
        misfit = jnp.maximum(1 - peak - jnp.sum(bend * fraction**2, axis=1, keepdims=True) / 2, 0)
        return expected, apex.astype(dtype) - centre[None] + fraction, bend, misfit

    def refine(field: Array, gate: Array) -> tuple[Array, None]:
        expected, matched, bend, misfit = locate(field, gate)
        weights = marks.trust[:, None] * jnp.clip(bend * marks.widths[None] ** 2, 0, 1)
        weights *= jnp.clip(1 - misfit / 0.3, 0, 1) / (1 + misfit / 0.01)
        weights /= (
            1
            + jnp.sum(((matched - expected) / (gate * marks.widths[None])) ** 2, 1, keepdims=True)
            ** 2
        )

        def fit(weights: Array, matched: Array) -> Array:
            gram = matmul(basis.T * weights[None], basis)
            return solve(gram + roughness, matmul(weights * matched, basis))

        return jax.vmap(fit, 1, 1)(weights, matched), None

    gates = jnp.array([2, 1, 0.7, 0.5, 0.35], dtype)
    field = lax.scan(refine, jnp.repeat(coarse, shape[1], axis=0), gates)[0]
    limit = jnp.array(max_shift, dtype)[None]
    field, fine = jnp.clip(field, -limit, limit), int(shape[1] > 1)
    # A peak moves on its own only a little, and only where the match is beyond doubt.
    expected, matched, _, misfit = locate(field, 2.0)
    extra = (jnp.clip(matched, -limit, limit) - expected)[:, fine]
    close = jnp.abs(extra) < 2 * marks.widths[fine]
    weights = marks.trust * close * jnp.clip(1 - misfit[:, 0] / 0.05, 0, 1)
    return Field(field.T.reshape(2, *shape), extra, weights)


def _roughness(shape: Pair, dtype: jnp.dtype) -> Array:
    """A penalty that carries the field smoothly across regions with no peak, and else to zero."""

    def differences(size: int) -> Array:
        first, second = (jnp.diff(jnp.eye(size, dtype=dtype), n, axis=0) for n in (1, 2))
        return 0.01 * matmul(first.T, first) + 0.01 * matmul(second.T, second)

    rows, columns = (jnp.eye(size, dtype=dtype) for size in shape)
    penalty = jnp.kron(differences(shape[0]), columns) + jnp.kron(rows, 3 * differences(shape[1]))
    return penalty + 1e-6 * jnp.kron(rows, columns)
