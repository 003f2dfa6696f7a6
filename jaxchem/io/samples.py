"""Samples from many files as one array, in which a bad unknown spoils only itself."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from . import source
from .measurement import Measurement, aligned, shared, with_samples
from .source import FileError


class Loaded(NamedTuple):
    sample: Measurement
    place: str
    ph: np.ndarray | None = None


def loaded(place: str, load: Callable[..., Loaded], *arguments: Any) -> Loaded | FileError:
    try:
        return load(*arguments)
    except FileError as error:
        return error
    except OSError as error:
        return FileError(error.filename or place, error.strerror or str(error))


def joined(
    samples: Sequence[Loaded | FileError], needed: Sequence[bool], like: Loaded | None, runs: bool
) -> tuple[Measurement, np.ndarray | None, tuple[str, ...]]:
    """The samples on the axes of `like` or of the first one needed, their pH, and the problems.

    Titration `runs` may differ in length, and are padded with NaN.
    """
    if like is None:
        first = [own for own, need in zip(samples, needed, strict=True) if need]
        like = _whole((first or sorted(samples, key=lambda own: isinstance(own, FileError)))[0])
        if not runs:
            like = like._replace(sample=shared(like.sample, [_whole(own).sample for own in first]))
    source.require_cells(like.place, (len(samples), like.sample.values.size))
    parts, problems = {}, []
    for index, own in enumerate(samples):
        try:
            parts[index] = _in_line(_whole(own), like, runs)
            problems.append("")
        except FileError as error:
            if needed[index]:
                raise
            problems.append(str(error))
    shape = like.sample.values.shape
    if runs:
        shape = max((len(values) for values, _ in parts.values()), default=shape[0]), shape[-1]
    X, ph = np.full((len(samples), *shape), np.nan), np.full((len(samples), shape[0]), np.nan)
    for index, (values, own_ph) in parts.items():
        X[index, : len(values)], ph[index, : len(values)] = values, own_ph
    first_sample = _with_rows(like.sample, shape[0]) if runs else like.sample
    places = tuple("" if isinstance(own, FileError) else own.place for own in samples)
    return with_samples(first_sample, X, places), ph if runs else None, tuple(problems)


def _whole(sample: Loaded | FileError) -> Loaded:
    if isinstance(sample, FileError):
        raise sample
    return sample


def _with_rows(run: Measurement, rows: int) -> Measurement:
    """A run's channels, with this many rows and no axis for them."""
    values = np.broadcast_to(np.nan, (rows, run.values.shape[-1]))
    return Measurement(values, (None, run.axes[-1]), ("", run.names[-1]), ("", run.units[-1]))


def _in_line(own: Loaded, like: Loaded, runs: bool) -> tuple[np.ndarray, Any]:
    sample, reference = own.sample, like.sample
    ph: Any = np.nan
    if runs:
        if sample.values.ndim != 2:
            raise FileError(own.place, "a titration must be a matrix, with a spectrum in each row")
        ph = sample.axes[0] if own.ph is None else own.ph
        if ph is None or np.shape(ph) != sample.values.shape[:1] or not np.all(np.abs(ph - 7) < 10):
            cause = (
                f"its {len(sample.values)} rows need a pH each, in its first column or the sheet"
            )
            raise FileError(own.place, cause)
        reference = _with_rows(reference, len(sample.values))
    if np.isnan(sample.values).all():
        raise FileError(own.place, "it holds no values")
    return aligned(sample, reference, own.place, like.place), ph
