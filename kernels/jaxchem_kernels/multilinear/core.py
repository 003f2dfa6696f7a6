"""A sample on a few profiles a mode: the signals' own, and the strongest that it holds besides.

    x ≈ core ×₁ [frame₁ own₁] ×₂ [frame₂ own₂] ...

What is left out is noise, as long as L has fewer profiles than are kept.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..algebra import tucker
from ..algebra.gram_schmidt import rows_beside
from ..algebra.tensor import unfold
from ..algebra.tucker import Bases, Tucker
from ..products import epsilon, matmul, outside, squares, stored, unit
from .problem import Fit, Sample, Signals, without_model

_SPARE = 2  # profiles beyond L's, in which a further term shows
_MARGIN = 1.1  # on a core's loss, for what a rough descent has yet to gain
_SWEEPS = 2  # the first finds the strong profiles, and the second rids them of noise


class Layout(NamedTuple):
    """What the cores of all samples share."""

    frames: tuple[Any, ...]  # for each mode; None where it is too short to compress
    spans: Bases  # on the core: the signals' leading profiles
    signals: Signals  # on the core


def layout(signals: Signals, frames: Bases, spans: Bases, widths: Sequence[int]) -> Layout:
    """For an L of up to these `widths`. The `frames` hold most of the signals, and the `spans`."""
    own = [width + _SPARE for width in widths]
    kept = tuple(
        frame if frame.shape[1] + more < len(frame) else None
        for frame, more in zip(frames, own, strict=True)
    )
    # The signals have no part in a sample's own profiles.
    padded = [
        None if frame is None else jnp.pad(frame, ((0, 0), (0, more)))
        for frame, more in zip(kept, own, strict=True)
    ]
    arrays = jax.vmap(lambda s: tucker.contract(tucker.compose(s, signals.frames or ()), padded))(
        signals.arrays
    )
    flat = arrays.reshape(len(arrays), -1)
    gram = matmul(flat, flat.T) + jnp.diag(~jnp.any(flat != 0, axis=1))
    return Layout(
        frames=kept,
        spans=tuple(
            span if frame is None else matmul(frame.T, span)
            for frame, span in zip(padded, spans, strict=True)
        ),
        signals=Signals(arrays=arrays, frames=None, gram=gram),
    )


class Core(NamedTuple):
    sample: Sample
    bases: tuple[Any, ...]  # None for a mode that is whole
    spans: Bases
    centre: Array  # (k,) the coefficients about which the sample was compressed

    def plain(self, widths: Sequence[int]) -> Fit:
        """The fit at the centre, without L."""
        loss = squares(self.sample.rest(self.centre)) + self.sample.outside
        return without_model(self.centre, loss, self.sample.x.shape, widths)

    def loss_for(self, loss: Array, ranks: Array) -> Array:
        """A loss on the core beyond which the whole sample's is surely above `loss`.

        Outside the core, each of L's profiles takes a variance from each point.
        """
        modes = zip(self.bases, self.sample.x.shape, strict=True)
        sizes = [size if on is None else len(on) for on, size in modes]
        left_out = jnp.array(sizes, loss.dtype) - jnp.array(self.sample.x.shape, loss.dtype)
        return loss * (_MARGIN + jnp.sum(ranks.astype(loss.dtype) * left_out) / math.prod(sizes))

    def expanded(self, model: Tucker) -> Tucker:
        """A model of the core as one of the whole sample."""
        pairs = zip(self.bases, model.bases, strict=True)
        return Tucker(model.core, tuple(b if on is None else matmul(on, b) for on, b in pairs))


def compressed(layout: Layout, rest: Array, centre: Array, size: Array) -> Core:
    """Of a sample of this norm, which leaves `rest` beside `centre · signals`."""
    shape = layout.signals.arrays.shape[1:]
    # Longest first, since each mode's profiles are found from those of the others.
    modes = sorted(
        (mode for mode, frame in enumerate(layout.frames) if frame is not None),
        key=lambda mode: -rest.shape[mode],
    )

    def sweep(_: int, last: Tucker) -> Tucker:
        bases = list(last.bases)
        for mode in modes:
            frame, partial = layout.frames[mode], tucker.contract(rest, bases, mode)
            wide, frame_rows = stored(unfold(partial, mode)), stored(frame.T)
            own = stored(outside(bases[mode][:, len(frame_rows) :].T, frame_rows))
            own = stored(matmul(unit(matmul(own, wide), axis=1), wide.T))
            bases[mode] = jnp.concatenate([frame, rows_beside(own, frame_rows).T], axis=1)
        return Tucker(tucker.along(partial, bases[mode].T, mode), tuple(bases))

    def first(frame: Any, width: int) -> Any:
        if frame is None:
            return None
        (own,) = tucker.arbitrary_bases(
            [len(frame)], [width - frame.shape[1]], rest.dtype, level=True
        )
        return jnp.concatenate([frame, unit(own, axis=0)], axis=1)

    core, bases = rest, layout.frames
    if modes:
        start = Tucker(jnp.zeros(shape, rest.dtype), tuple(map(first, layout.frames, shape)))
        core, bases = lax.fori_loop(0, _SWEEPS, sweep, start)
    left_out = (1 - 16 * epsilon(rest)) * squares(rest) - squares(core)
    x = core + layout.signals.combined(centre)
    sample = Sample(
        x=x,
        signals=layout.signals,
        products=layout.signals.products(x),
        size=size,
        outside=jnp.maximum(left_out, 0),
    )
    return Core(sample=sample, bases=bases, spans=layout.spans, centre=centre)
