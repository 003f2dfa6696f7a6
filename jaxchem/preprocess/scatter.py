"""Light scatter in excitation-emission matrices: masked, or interpolated."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jaxchem_kernels.compiling import compiled
from jaxchem_kernels.products import ratio

from ..core import validation
from ..core.frozen import keyword, static
from .fluorescence import keep_wavelengths, wavelengths_along
from .steps import Step


class MaskScatter(Step):
    """Mark Rayleigh and Raman scatter as missing.

    Args:
        emission, excitation: the wavelengths in nm.
        rayleigh: half-width in nm about the excitation wavelength and twice that; None for none.
        raman: half-width in nm about the solvent's Raman band, of both orders; None for none.
        raman_shift: in cm⁻¹. The default is water's.
        axes: where emission and excitation lie among a sample's axes.
    """

    emission: Any
    excitation: Any
    rayleigh: Any = keyword(default=10.0)
    raman: Any = keyword(default=5.0)
    raman_shift: Any = keyword(default=3400.0)
    axes: tuple[int, int] = static(default=(0, 1), kw_only=True)

    _keeps_noise = True

    def __post_init__(self) -> None:
        keep_wavelengths(self)
        for name in ("rayleigh", "raman"):
            width = getattr(self, name)
            if width is not None and not validation.is_traced(width) and not width >= 0:
                raise ValueError(f"{name} is a half-width in nm, or None, not {width}")

    def apply(self, X: Array) -> Array:
        return jnp.where(self._scatter(X), jnp.nan, X)

    def _scatter(self, X: Array) -> Array:
        emission, excitation = wavelengths_along(self, X)
        hit = jnp.zeros(X.shape, bool)
        raman = 1 / (1 / excitation - self.raman_shift * 1e-7)
        for centre, width in (excitation, self.rayleigh), (raman, self.raman):
            for order in (1, 2) if width is not None else ():
                hit |= jnp.abs(emission - order * centre) <= width
        return hit


class InterpolateScatter(MaskScatter):
    """Replace Rayleigh and Raman scatter by a curve through each emission spectrum beside it.

    The curve is the cubic that keeps the data's shape (PCHIP), and so never overshoots. Where the
    scatter covers an end of the spectrum, the nearest value is kept, or falls to zero at the
    excitation wavelength. Other missing cells stay missing. The arguments are `MaskScatter`'s.
    """

    _keeps_noise = False

    def apply(self, X: Array) -> Array:
        return _bridged(self, X)


@compiled()
def _bridged(step: InterpolateScatter, X: Array) -> Array:
    scatter, axis = step._scatter(X), step.axes[0] + 1
    emission, excitation = (w.astype(X.dtype) for w in wavelengths_along(step, X))
    order = jnp.argsort(emission.ravel())
    lines = jnp.moveaxis(jnp.where(scatter, jnp.nan, X), axis, -1)[..., order]
    filled = _pchip(emission.ravel()[order], lines)[..., jnp.argsort(order)]
    filled = jnp.moveaxis(filled, -1, axis)
    first = jnp.min(jnp.where(scatter | jnp.isnan(X), jnp.inf, emission), axis, keepdims=True)
    rising = (emission < first) & (first > excitation) & jnp.isfinite(first)
    share = jnp.clip(ratio(emission - excitation, jnp.where(rising, first - excitation, 1)), 0)
    return jnp.where(scatter, filled * jnp.where(rising, share, 1), X)


def _pchip(x: Array, y: Array) -> Array:
    """The NaN of `y`, along its last axis, from cubics between the known points on either side.

    The slope at a known point is a weighted harmonic mean of the secants s₀ and s₁ beside it, over
    widths h₀ and h₁, and zero at an extreme: 3 (h₀ + h₁) / [(h₀ + 2h₁) / s₀ + (2h₀ + h₁) / s₁].
    """
    known, last = ~jnp.isnan(y), y.shape[-1] - 1
    x, y = jnp.broadcast_to(x, y.shape), jnp.nan_to_num(y)
    index = jnp.broadcast_to(jnp.arange(last + 1), y.shape)
    # The nearest known points, not counting the point itself.
    edge = [(0, 0)] * (y.ndim - 1)
    below = lax.cummax(jnp.where(known, index, -1), y.ndim - 1)
    below = jnp.pad(below[..., :-1], [*edge, (1, 0)], constant_values=-1)
    above = lax.cummin(jnp.where(known, index, last + 1), y.ndim - 1, reverse=True)
    above = jnp.pad(above[..., 1:], [*edge, (0, 1)], constant_values=last + 1)
    has_below, has_above = below >= 0, above <= last

    def beside(values: Array) -> tuple[Array, Array]:
        low, high = (jnp.take_along_axis(values, jnp.clip(i, 0, last), -1) for i in (below, above))
        return low, high

    (x0, x1), (y0, y1) = beside(x), beside(y)
    h0, h1 = x - x0, x1 - x
    s0, s1 = ratio(y - y0, h0), ratio(y1 - y, h1)
    alike = jnp.sign(s0) * jnp.sign(s1) > 0
    mean = s0 * ratio(3 * (h0 + h1) * s1, (h0 + 2 * h1) * s1 + (2 * h0 + h1) * s0)
    d0, d1 = beside(jnp.select([~has_below, ~has_above, alike], [s1, s0, mean], 0))
    t, rise = ratio(h0, h0 + h1), y1 - y0
    bend = (1 - t) * (d0 * (h0 + h1) - rise) - t * (d1 * (h0 + h1) - rise)
    cubic = y0 + t * rise + t * (1 - t) * bend
    return jnp.select([has_below & has_above, has_below, has_above], [cubic, y0, y1], jnp.nan)
