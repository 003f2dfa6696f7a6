"""Samples from many files as one array, in which a bad unknown spoils only itself."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from . import source
from .measurement import Measurement, aligned, shared, with_samples
from .source import FileError


class Loaded(NamedTuple):
    sample: Measurement
    place: str
    ph: np.ndarray | None = None


def loaded(place: str, load: Callable[..., Loaded], *arguments: object) -> Loaded | FileError:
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
        first = [loaded_sample for loaded_sample, need in zip(samples, needed, strict=True) if need]
        like = _whole(
            (
                first
                or sorted(samples, key=lambda loaded_sample: isinstance(loaded_sample, FileError))
            )[0]
        )
        if not runs:
            like = like._replace(
                sample=shared(
                    like.sample, [_whole(loaded_sample).sample for loaded_sample in first]
                )
            )
    source.require_cells(like.place, (len(samples), like.sample.values.size))
    parts, problems = {}, []
    for index, loaded_sample in enumerate(samples):
        try:
            parts[index] = _in_line(_whole(loaded_sample), like, runs)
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
    places = tuple(
        "" if isinstance(loaded_sample, FileError) else loaded_sample.place
        for loaded_sample in samples
    )
    return with_samples(first_sample, X, places), ph if runs else None, tuple(problems)


def _whole(sample: Loaded | FileError) -> Loaded:
    if isinstance(sample, FileError):
        raise sample
    return sample


def _with_rows(run: Measurement, rows: int) -> Measurement:
    """A run's channels, with this many rows and no axis for them."""
    values = np.broadcast_to(np.nan, (rows, run.values.shape[-1]))
    return Measurement(
        values=values,
        axes=(None, run.axes[-1]),
        names=("", run.names[-1]),
        units=("", run.units[-1]),
    )


def _in_line(
    loaded_sample: Loaded, like: Loaded, runs: bool
) -> tuple[np.ndarray, np.ndarray | float]:
    sample, reference = loaded_sample.sample, like.sample
    ph: np.ndarray | float = np.nan
    if runs:
        if sample.values.ndim != 2:
            raise FileError(
                loaded_sample.place, "a titration must be a matrix, with a spectrum in each row"
            )
        ph = sample.axes[0] if loaded_sample.ph is None else loaded_sample.ph
        if ph is None or np.shape(ph) != sample.values.shape[:1] or not np.all(np.abs(ph - 7) < 10):
            cause = (
                f"its {len(sample.values)} rows need a pH each, in its first column or the sheet"
            )
            raise FileError(loaded_sample.place, cause)
        reference = _with_rows(reference, len(sample.values))
    if np.isnan(sample.values).all():
        raise FileError(loaded_sample.place, "it holds no values")
    return aligned(sample, reference, loaded_sample.place, like.place), ph
