"""Mixtures of any size and overlap, by fluorescence or by chromatography with a diode array."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxchem_kernels import draws
from jaxchem_kernels.compiling import compiled
from jaxchem_kernels.products import einsum

from ..core import validation
from ..core.validation import Key
from .experiment import Experiment
from .noises import unit_noise


class _Mode(NamedTuple):
    ends: tuple[float, float]  # of its axis
    shoulder: tuple[float, float]  # its distance from the band's centre in widths, and its height


_KINDS = {
    "eem": (_Mode((300, 600), (1.6, 0.35)), _Mode((240, 400), (-1.6, 0.35))),
    "lc_dad": (_Mode((0, 120), (1.2, 0.15)), _Mode((220, 400), (1.8, 0.5))),
}
_LEAST_OVERLAP = 0.01
_MARGIN, _ROOM = 4.5, 3.5  # in widths: at each end of an axis, and for each further compound


class _Sizes(NamedTuple):
    shape: tuple[int, ...]
    analytes: int
    interferents: int
    standards: int
    samples: int
    blanks: int


def mixtures(
    key: Key = 0,
    *,
    kind: str = "eem",
    shape: Sequence[int] = (48, 32),
    analytes: int = 2,
    interferents: int = 1,
    standards: int = 8,
    samples: int = 20,
    blanks: int = 0,
    overlap: float | Sequence[float] = 0.5,
    interferent: float = 1.0,
    shift: float = 0.0,
    noise: float = 5e-3,
    noise_kind: str = "white",
) -> Experiment:
    """Trilinear mixtures, with the true `profiles` of the analytes and then of the interferents.

    Each profile is a band with a shoulder, and has a height of about 1. Analytes and interferents
    alternate along each axis. Amounts are drawn from 0.1 to 1.

    Args:
        kind: "eem" for emission × excitation, or "lc_dad" for time × wavelength.
        shape: the points along those two modes.
        analytes, interferents, standards, samples: how many. The standards hold no interferent.
        blanks: further samples, at the end, that hold the interferents and no analyte.
        overlap: the cosine between neighbouring profiles, from 0.01 to 1: one value, or one a mode.
        interferent: multiplies the interferents' amounts.
        shift: the deviation of each run's shift along the first mode, in points.
        noise, noise_kind: its deviation, and as for `unit_noise`.
    """
    if kind not in _KINDS:
        raise ValueError(f'kind must be "eem" or "lc_dad", not {kind!r}')
    if np.shape(shape) != (2,):
        raise ValueError(f"shape must give the points of two modes, not {shape!r}")
    cosines = validation.real_array(overlap, "overlap", missing=False)
    if cosines.shape not in [(), (2,)] or not (
        validation.is_traced(cosines) or np.all((cosines >= _LEAST_OVERLAP) & (cosines <= 1))
    ):
        raise ValueError(f"overlap must be one or two cosines from 0.01 to 1, not {overlap!r}")
    sizes = _Sizes(
        shape=tuple(validation.count(points, "shape", 2) for points in shape),
        analytes=validation.count(analytes, "analytes"),
        interferents=validation.count(interferents, "interferents", 0),
        standards=validation.count(standards, "standards"),
        samples=validation.count(samples, "samples", int(not blanks)),
        blanks=validation.count(blanks, "blanks", 0),
    )
    levels = cosines, interferent, shift, noise
    return _mixtures(validation.keys(key, 3), *levels, kind, noise_kind, sizes)


def _band(place: Array, mode: _Mode) -> Array:
    distance, height = mode.shoulder
    return jnp.exp(-0.5 * place**2) + height * jnp.exp(-0.5 * (place - distance) ** 2)


def _spacing(cosine: Array, mode: _Mode) -> Array:
    """The distance in widths at which two bands have this cosine."""
    (distance, height), apart = mode.shoulder, np.linspace(8, 0, 801)
    pairs = (0, 1 + height**2), (distance, height), (-distance, height)
    products = sum(weight * np.exp(-((apart - offset) ** 2) / 4) for offset, weight in pairs)
    return jnp.interp(cosine, products / np.max(products), apart)


def _profiles(mode: _Mode, points: int, cosine: Array, sizes: _Sizes, late: Array) -> Array:
    """(runs, compounds, points), for runs that are so many points `late`."""
    turns = np.r_[np.arange(sizes.analytes), np.arange(sizes.interferents) + 0.5]
    places = np.argsort(np.argsort(turns)) - (len(turns) - 1) / 2
    spacing = _spacing(cosine, mode)
    span = 2 * _MARGIN + (len(turns) - 1) * jnp.maximum(spacing, _ROOM)
    axis = (np.arange(points)[None] - (points - 1) / 2 - late[:, None]) * span / (points - 1)
    return _band(axis[:, None] - spacing * places[None, :, None], mode)


@compiled("kind", "noise_kind", "sizes")
def _mixtures(
    keys: Array,
    overlap: Array,
    interferent: float,
    shift: float,
    noise: float,
    kind: str,
    noise_kind: str,
    sizes: _Sizes,
) -> Experiment:
    shape, analytes, interferents, standards, samples, blanks = sizes
    runs, modes = standards + samples + blanks, _KINDS[kind]
    amounts = draws.uniform(keys[0], (runs, analytes + interferents), minval=0.1, maxval=1)
    amounts = amounts.at[:, analytes:].multiply(interferent).at[:standards, analytes:].set(0)
    amounts = amounts.at[runs - blanks :, :analytes].set(0)
    # The first run stands for the profiles at rest.
    late = jnp.pad(shift * draws.normal(keys[1], (runs,)), (1, 0))
    cosines = jnp.broadcast_to(overlap, 2)
    rows = _profiles(modes[0], shape[0], cosines[0], sizes, late)
    (columns,) = _profiles(modes[1], shape[1], cosines[1], sizes, late[:1])
    X = einsum("nk,nkj,kl->njl", amounts, rows[1:], columns)
    X += noise * unit_noise(keys[2], X, noise_kind)
    return Experiment(
        X_cal=X[:standards],
        Y_cal=amounts[:standards, :analytes],
        X=X[standards:],
        Y=amounts[standards:, :analytes],
        spectra=columns,
        axes=tuple(jnp.linspace(*mode.ends, n) for mode, n in zip(modes, shape, strict=True)),
        profiles=(rows[0], columns),
    )
