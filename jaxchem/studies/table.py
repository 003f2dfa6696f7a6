"""A study's running sums, and the table that follows from them."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from ..core.method import Prediction
from ..core.thresholds import COVERAGE

Metric = Callable[[Prediction, Array], Array]

COLUMNS = (
    *("method", "analyte", "predictions", "failures", "not_finite"),
    *(f"{n}{s}" for n in ("bias", "rmsep", "coverage", "failure_rate") for s in ("", "_mce")),
    *("right_rate", "wrong_unflagged_rate", "right_flagged_rate"),
)
# A metric or a condition of the same name takes the place of one of these.
_FURTHER_COLUMNS = (
    "median_error",
    *(f"{n}{s}" for n in ("rmsep_unflagged", "false_positive_rate") for s in ("", "_mce")),
)
_SUMS = 12
_ONE, _ALL, _FINITE, _ERROR, _SQUARE, _JUDGED, _COVERED, _FAILED = range(8)
_SORTED, _RIGHT, _SILENT, _ALARM = range(8, _SUMS)  # which a checkpoint of format 1 lacks
# Two more follow for each of the user's metrics: how many values it gave, and their sum.
_UNFLAGGED, _UNFLAGGED_SQUARE, _BLANKS, _DETECTED = range(-4, 0)  # formats 1 and 2 lack these
_BINS_AN_OCTAVE = 256  # in which errors are counted, so their median is right to 0.14 %
_NO_ERROR = -(10**6)  # the bin of exact results
_TOLERATED = 0.03  # a result is right within this share of the range
_MOST_SHOWN = 200  # rows in a `repr`


def tally(
    prediction: Prediction, true: Array, references: Array, metrics: Mapping[str, Metric]
) -> Array:
    """(analytes, sums) of one replicate. The standards' `references` set the range."""
    if prediction.concentrations.shape != true.shape:
        raise ValueError(
            f"a method gave concentrations of shape {prediction.concentrations.shape}, but the "
            f"simulator's Y is {true.shape}"
        )
    referenced, error = ~jnp.isnan(true), true - prediction.concentrations
    finite, judged = jnp.isfinite(error), referenced & (prediction.std is not None)
    covered = (
        judged if prediction.std is None else finite & (jnp.abs(error) <= COVERAGE * prediction.std)
    )
    error, failed = (
        jnp.where(finite, error, 0),
        referenced & (~finite | (prediction.status != 0)[:, None]),
    )
    full_scale = jnp.nanmax(jnp.abs(true), axis=0)
    if np.ndim(references) and np.size(references) == len(references) * len(full_scale):
        full_scale = jnp.fmax(
            full_scale, jnp.nanmax(jnp.abs(jnp.reshape(references, (-1, len(full_scale)))), axis=0)
        )
    right = finite & (jnp.abs(error) <= _TOLERATED * full_scale[None])
    flagged = (
        prediction.status[:, None]
        if prediction.analyte_status is None
        else prediction.analyte_status
    ) != 0
    # An error that its own `std` admits is no surprise.
    silent = (
        finite
        & ~right
        & ~flagged
        & ~(jnp.abs(error) <= 3 * (0 if prediction.std is None else prediction.std))
    )
    terms = (
        referenced,
        finite,
        error,
        error**2,
        judged,
        covered,
        failed,
        referenced,
        right,
        silent,
        right & flagged,
    )
    sums = [jnp.sum(term, axis=0, dtype=error.dtype) for term in terms]
    for name, metric in metrics.items():
        values = _by_analyte(name, metric(prediction, true), true.shape).astype(error.dtype)
        sums += [jnp.sum(values == values, axis=0, dtype=error.dtype), jnp.nansum(values, axis=0)]
    # The decision limit is half the limit of detection.
    limit = jnp.nan if prediction.lod is None else prediction.lod / 2
    blanks = (true == 0) & finite & jnp.isfinite(limit)
    trusted, detected = finite & ~flagged, blanks & (prediction.concentrations > limit)
    last = trusted, jnp.where(trusted, error**2, 0), blanks, detected
    sums += [jnp.sum(term, axis=0, dtype=error.dtype) for term in last]
    return jnp.stack([jnp.ones_like(sums[0]), *sums], axis=1)


def _by_analyte(name: str, values: ArrayLike, shape: tuple[int, ...]) -> Array:
    values = jnp.asarray(values)
    if values.shape not in [(), shape[1:], shape, (shape[0], 1)]:
        raise ValueError(
            f"the metric {name!r} must give one number, or one per analyte {shape[1:]}, per sample "
            f"{(shape[0], 1)} or per result {shape}, but its shape is {values.shape}"
            + ": append [:, None]"
            * (values.shape == shape[:1])
        )
    values = jnp.atleast_2d(values)
    return jnp.broadcast_to(values, (len(values), shape[1]))


class Cell(NamedTuple):
    """What is known so far of one condition. The arrays begin with (methods, analytes)."""

    done: int
    first: np.ndarray  # the first replicate's tally, by which a checkpoint knows its study
    products: np.ndarray  # the sum of each tally's outer product with itself
    sizes: list[Counter[int]]  # the errors in each bin, for each method and analyte in turn

    def listed(self) -> dict[str, Any]:
        """For a checkpoint."""
        sums = {"first": self.first.tolist(), "products": self.products.tolist()}
        return {"done": self.done, **sums, "sizes": [sorted(own.items()) for own in self.sizes]}


def resumed(
    done: int, first: ArrayLike, products: ArrayLike, metrics: int, sizes: Any = None
) -> Cell:
    """From a checkpoint of a study with so many `metrics`. Sums that it lacks begin at zero."""
    products = np.array(products)
    lacking = max(_SUMS + 2 * metrics - _UNFLAGGED - products.shape[-1], 0)
    counts = [Counter(dict(own)) for own in sizes or [()] * products[..., 0, 0].size]
    products = np.pad(products, [(0, 0)] * (products.ndim - 2) + [(0, lacking)] * 2)
    return Cell(done, np.array(first), products, counts)


def added(cell: Cell | None, tallies: np.ndarray, errors: np.ndarray) -> Cell:
    """Summed one replicate after another, so that chunks cannot change the rounding."""
    tallies = tallies.astype(np.float64)
    products = tallies[..., None] * tallies[..., None, :]
    errors = np.abs(np.moveaxis(errors, 0, -1)).reshape(tallies[0, ..., 0].size, -1)
    cell = cell or Cell(0, tallies[0], 0 * products[0], [Counter() for _ in errors])
    total = np.cumsum(np.concatenate([cell.products[None], products]), axis=0)[-1]
    with np.errstate(divide="ignore"):
        bins = np.maximum(np.round(_BINS_AN_OCTAVE * np.log2(errors)), _NO_ERROR)
    for counts, own in zip(cell.sizes, bins, strict=True):
        counts.update(own[np.isfinite(own)].astype(int).tolist())
    return Cell(cell.done + len(tallies), cell.first, total, cell.sizes)


def _median(counts: Counter[int]) -> float:
    if not counts:
        return np.nan
    bins, numbers = np.array(sorted(counts.items())).T
    middle = np.searchsorted(np.cumsum(numbers), [np.sum(numbers) / 2, (np.sum(numbers) + 1) / 2])
    return float(np.mean(np.exp2(bins[middle] / _BINS_AN_OCTAVE)))


def _root_mean(products: np.ndarray, squares: int, count: int) -> tuple[float, float]:
    square, error = _mean(products, squares, count)
    return square**0.5, error / (2 * square**0.5) if square else error


def _mean(products: np.ndarray, numerator: int, denominator: int) -> tuple[float, float]:
    """A ratio of sums, and its standard error. Samples of one replicate are not independent."""
    replicates, total = products[_ONE, _ONE], products[_ONE, denominator]
    if not total:
        return np.nan, np.nan
    mean = products[_ONE, numerator] / total
    squares = products[numerator, numerator] - 2 * mean * products[numerator, denominator]
    squares = max(squares + mean**2 * products[denominator, denominator], 0)
    return mean, (
        squares * replicates / (replicates - 1)
    ) ** 0.5 / total if replicates > 1 else np.nan


class Table(dict[str, np.ndarray]):
    """Columns by name, so that `pandas.DataFrame(table)` takes it as it is."""

    raw: "Table | None" = None  #: every single result, if the study was asked for them

    def __repr__(self) -> str:
        columns = [
            [
                name,
                *(
                    f"{v:.4g}" if isinstance(v, float) else str(v)
                    for v in values[:_MOST_SHOWN].tolist()
                ),
            ]
            + ["..."] * (len(values) > _MOST_SHOWN)
            for name, values in self.items()
        ]
        padded = [[cell.rjust(max(map(len, column))) for cell in column] for column in columns]
        return "\n".join("  ".join(row) for row in zip(*padded, strict=True))


def table(
    conditions: Sequence[Mapping[str, Any]],
    cells: Sequence[Cell],
    methods: Sequence[str],
    analytes: Sequence[str],
    metrics: Sequence[str],
) -> Table:
    rows = []
    for condition, cell in zip(conditions, cells, strict=True):
        for method, analyte in np.ndindex(len(methods), len(analytes)):
            products = cell.products[method, analyte]
            counts = products[_ONE].round()
            figures = (
                *(methods[method], analytes[analyte]),
                *map(int, (counts[_ALL], counts[_FAILED], counts[_ALL] - counts[_FINITE])),
                *_mean(products, _ERROR, _FINITE),
                *_root_mean(products, _SQUARE, _FINITE),
                *_mean(products, _COVERED, _JUDGED),
                *_mean(products, _FAILED, _ALL),
                *(_mean(products, kind, _SORTED)[0] for kind in (_RIGHT, _SILENT, _ALARM)),
            )
            rows.append({**condition, **dict(zip(COLUMNS, figures, strict=True))})
            further = (
                _median(cell.sizes[method * len(analytes) + analyte]),
                *_root_mean(products, _UNFLAGGED_SQUARE, _UNFLAGGED),
                *_mean(products, _DETECTED, _BLANKS),
            )
            rows[-1] |= dict(zip(_FURTHER_COLUMNS, further, strict=True)) | dict(condition)
            for name, count in zip(metrics, range(_SUMS, len(products), 2), strict=False):
                rows[-1][name], rows[-1][f"{name}_mce"] = _mean(products, count + 1, count)
    return Table({name: column([row[name] for row in rows]) for name in rows[0]})


def column(values: list[Any]) -> np.ndarray:
    if all(isinstance(v, str) for v in values) or all(isinstance(v, int | float) for v in values):
        return np.array(values)
    return np.fromiter(values, object)
