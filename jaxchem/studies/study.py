"""Running methods on many simulated experiments, over a grid of conditions."""

import itertools
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache
from os import PathLike
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxchem_kernels import batching
from jaxchem_kernels.compiling import compiled

from ..calibration.samples import follows_shifts
from ..core import VERSION, parallel, validation
from ..core.meshes import placed
from ..core.method import Method
from ..core.validation import InterferentCount, Key, ShiftOption
from ..io.progress import bar
from ..io.saved import checkpoint as stored
from ..preprocess.steps import Steps, as_steps
from ..simulate.experiment import Experiment
from . import outside, replicate
from .raw import COLUMNS as RAW_COLUMNS
from .raw import raw_table
from .table import COLUMNS, Cell, Metric, Table, added, resumed, table

Methods = replicate.Analysis | Sequence[replicate.Analysis] | Mapping[str, replicate.Analysis]

_MOST_AT_ONCE = 256  # replicates on an accelerator; progress and checkpoints wait for them all
_SECONDS_BETWEEN_CHECKPOINTS = 2
# In a study of fewer cells the compiler's optimisations take longer than they save. Any sample
# costs as much as some cells, however small it is.
_FEW_CELLS, _CELLS_A_SAMPLE = 2e8, 5000
# Among so many, some sample nearly always seems to move, so that fit is compiled from the start.
_MANY_SAMPLES = 2000


@placed
def study(
    simulator: replicate.Simulator,
    methods: Methods,
    conditions: Mapping[str, Any] | None = None,
    *,
    replicates: int = 100,
    key: Key = 0,
    preprocess: Steps = (),
    interferents: InterferentCount = "auto",
    chunk: int | None = None,
    checkpoint: str | PathLike[str] | None = None,
    progress: bool | None = None,
    shifts: ShiftOption = "auto",
    metrics: Mapping[str, Metric] | None = None,
    raw: bool = False,
) -> Table:
    """Bias, RMSEP, coverage and failures of `methods`, each replicate with a fresh calibration.

    It uses all of `jax.devices()`. Every method and condition sees the same random keys.

    Args:
        simulator: a twin from `simulate`, or your own `(key, **condition)`, written with JAX,
            that returns `(X_cal, Y_cal, X, Y)` or an `Experiment`.
        methods: one, a list, or `{name: method}`. A method may also be a function from an
            `Experiment` to a `Prediction` or to bare concentrations. One that JAX cannot compile,
            as with NumPy or TensorLy, is called on NumPy arrays.
        conditions: `{argument of the simulator: values}`. Every combination is run.
        key: a random key or a seed.
        preprocess, interferents, shifts: as for `calibrate` and `predict`.
        chunk: how many replicates a device is given at once. It changes speed and memory only.
        checkpoint: a file to save progress in, and to resume from if it exists.
        progress: whether to show a bar. By default it shows in a terminal or a notebook.
        metrics: `{name: function}`, written with JAX, of a replicate's `Prediction` and its true Y.
            It gives one number, one an analyte, or an array with a row for each sample. The table
            gets the mean of those that are not NaN, and its Monte Carlo error.
        raw: also keep every single result, in the long table `.raw` of the one returned.

    Returns:
        Columns by name, with a row for each condition, method and analyte.
    """
    methods, grid = _named(methods), _grid(conditions or {})
    replicates = validation.count(replicates, "replicates")
    size = _chunk(replicates) if chunk is None else validation.count(chunk, "chunk")
    follows_shifts(shifts)
    metrics = _checked(metrics or {}, grid[0], raw)
    if raw and checkpoint is not None:
        raise ValueError("a checkpoint holds sums alone, so it cannot resume raw=True: drop one")
    options = replicate.StudyOptions(as_steps(preprocess), interferents, shifts, metrics, bool(raw))
    runner = _Runner(
        simulator, list(methods.values()), grid, key, options, min(size, replicates), replicates
    )
    settings = {
        "key": runner.key.tolist(),
        "conditions": [repr(condition) for condition in grid],
        "methods": [[n, repr(m) if isinstance(m, Method) else None] for n, m in methods.items()],
        "options": options.recorded(),
    }
    path = None if checkpoint is None else Path(checkpoint)
    cells = [] if path is None else _resume(path, settings, runner, replicates)

    def save() -> float:
        if path is not None and jax.process_index() == 0:
            stored.write(path, settings, stored.Saved([cell.listed() for cell in cells], VERSION))
        return time.monotonic()

    saved, done = save(), sum(cell.done for cell in cells)
    shown = progress if jax.process_index() == 0 else False
    results: list[list[Any]] = [[] for _ in grid]
    with bar(len(grid) * replicates, "replicates", shown, done) as meter:
        try:
            for index, condition in enumerate(grid):
                cell = cells[index] if index < len(cells) else None
                start = cell.done if cell else 0
                for some in runner.run(condition, start, replicates, meter.set_description_str):
                    cells[index : index + 1] = [cell := added(cell, some.tallies, some.errors)]
                    results[index] += [some.results] * options.raw
                    meter.update(len(some.tallies))
                    if time.monotonic() > saved + _SECONDS_BETWEEN_CHECKPOINTS:
                        saved = save()
        finally:
            save()
    summary = table(grid, cells, list(methods), runner.analytes, list(metrics))
    summary.raw = raw_table(grid, results, list(methods), runner.analytes) if raw else None
    return summary


def _checked(
    metrics: Mapping[str, Metric], condition: Mapping[str, Any], raw: bool
) -> dict[str, Metric]:
    if not isinstance(metrics, Mapping) or not all(map(callable, metrics.values())):
        raise TypeError(
            f"metrics must be {{name: function of a Prediction and Y}}, not {metrics!r}"
        )
    own = [f"{name}{ending}" for name in metrics for ending in ("", "_mce")]
    for names in [*condition, *COLUMNS, *own], [*condition, *RAW_COLUMNS * raw]:
        if twice := [name for name in names if names.count(name) > 1]:
            raise ValueError(
                f"{twice[0]!r} would name two columns: rename that metric or condition"
            )
    return {str(name): metric for name, metric in metrics.items()}


def _named(methods: Methods) -> dict[str, replicate.Analysis]:
    if not isinstance(methods, Mapping):
        given: list[Any] = list(methods) if isinstance(methods, list | tuple) else [methods]
        names = [getattr(method, "__name__", type(method).__name__) for method in given]
        if len(set(names)) < len(names):
            raise ValueError(
                f"methods of one kind need names, as {{name: method}}; these are {names}"
            )
        methods = dict(zip(names, given, strict=True))
    if not methods:
        raise ValueError("methods is empty")
    for method in methods.values():
        if isinstance(method, type) or not (isinstance(method, Method) or callable(method)):
            raise TypeError(f"methods takes ones such as BLLS(), or functions, not {method!r}")
    return {str(name): method for name, method in methods.items()}


def _grid(conditions: Mapping[str, Any]) -> list[dict[str, Any]]:
    levels = []
    for name, given in conditions.items():
        given = given.tolist() if hasattr(given, "tolist") else given
        values = list(given) if isinstance(given, list | tuple | range) else [given]
        if name in COLUMNS or not values:
            cause = "is the name of a column of the table" if values else "has no values"
            raise ValueError(f"the condition {name!r} {cause}")
        values = [value.item() if isinstance(value, np.generic) else value for value in values]
        if any(isinstance(value, float) for value in values):
            values = [float(value) if type(value) is int else value for value in values]
        levels.append(values)
    return [dict(zip(conditions, entry, strict=True)) for entry in itertools.product(*levels)]


def _chunk(replicates: int) -> int:
    each = -(-replicates // parallel.workers())
    return (
        min(each // 50 + 1, 32)
        if batching.on_cpu()
        else min(each, _MOST_AT_ONCE, batching.capacity().samples)
    )


class _Runner:
    """Compiles once for all conditions that differ only in decimal numbers."""

    def __init__(
        self,
        simulator: replicate.Simulator,
        methods: list[replicate.Analysis],
        grid: Sequence[dict[str, Any]],
        key: Key,
        options: replicate.StudyOptions,
        size: int,
        replicates: int,
    ) -> None:
        key, self.metrics = validation.keys(key, 1)[0], options.metrics
        self.key, self.grid, self.size = np.asarray(jax.random.key_data(key)), grid, size
        first = _first_experiment(simulator, jax.random.fold_in(key, 0), grid[0])
        self.analytes = first.analytes or tuple(map(str, range(first.Y.shape[1])))
        many = len(first.Y) * replicates * len(grid) >= _MANY_SAMPLES
        self.scope = replicate.Scope(
            complete=not replicate.has_gaps(first),
            standards=frozenset(),
            samples=None if many else frozenset(),
        )
        self.traced = [name for name in grid[0] if _can_trace(simulator, key, grid, name)]
        methods = [replicate.settled(method, first, options.preprocess) for method in methods]
        # A method that cannot be compiled gets only its data from a program.
        self._outside = {
            index: outside.analysis(method, options)
            for index, method in enumerate(methods)
            if outside.is_outside(method, first)
        }

        cells = sum(np.size(X) + _CELLS_A_SAMPLE * len(X) for X in (first.X_cal, first.X))
        small = cells * replicates * len(grid) < _FEW_CELLS

        @cache
        def programs(index: int, scope: replicate.Scope) -> tuple[Any, ...]:
            # Aligning the standards takes long enough to be worth optimising.
            fixed, brief = self._fixed(grid[index]), small and not scope.standards
            return tuple(
                outside.experiments(simulator, fixed)
                if place in self._outside
                else replicate.program(
                    simulator, method, fixed, options, scope, brief and _is_quick(method)
                )
                for place, method in enumerate(methods)
            )

        self._programs = programs
        self._compiled: set[Any] = set()

    def _fixed(self, condition: Mapping[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in condition.items() if name not in self.traced}

    def run(
        self, condition: Mapping[str, Any], start: int, stop: int, say: Callable[[str], Any] = str
    ) -> Iterator[replicate.Replicates]:
        """These replicates, in order, some at a time. It will `say` when it is compiling."""
        alike = [repr(self._fixed(entry)) for entry in self.grid].index(
            repr(self._fixed(condition))
        )
        shared = self.key, {name: condition[name] for name in self.traced}
        while start < stop:
            programs = self._programs(alike, self.scope)
            if programs not in self._compiled:
                say(f"compiling {self.scope}".strip())
            for each in parallel.numbered(programs, shared, start, stop, self.size):
                if programs not in self._compiled:
                    self._compiled.add(programs)
                    say("")
                for place, analysed in self._outside.items():
                    each[place] = analysed(each[place])
                some = replicate.Replicates.joined(each)
                if (wider := self.scope.widened(some.gaps, some.lacked)) != self.scope:
                    self.scope = wider
                    break
                start += len(some.tallies)
                yield some


def _first_experiment(
    simulator: replicate.Simulator, key: Array, condition: Mapping[str, Any]
) -> Experiment:
    """Simulated twice, since numbers that come from anything but the key are drawn only once."""

    @compiled(brief=True)
    def twice(key: Array) -> list[Experiment]:
        return [replicate.simulated(simulator, key, condition) for _ in range(2)]

    first, again = twice(key)
    pairs = zip(*(jax.tree.leaves(jax.device_get(data)) for data in (first, again)), strict=True)
    if not all(np.allclose(one, other, atol=0, equal_nan=True) for one, other in pairs):
        warnings.warn(
            "the simulator gave different data for the same key, as it does with numpy.random. "
            "Those numbers are drawn once for all replicates, so bias and coverage will be wrong: "
            "draw them from the key, as with jax.random.normal(key, shape)",
            stacklevel=5,
        )
    return first


def _is_quick(method: replicate.Analysis) -> bool:
    return isinstance(method, Method) and not method._iterative


def _can_trace(
    simulator: replicate.Simulator, key: Array, grid: Sequence[dict[str, Any]], name: str
) -> bool:
    if not all(isinstance(condition[name], float) for condition in grid):
        return False
    try:
        jax.eval_shape(lambda value: simulator(key, **{**grid[0], name: value}), grid[0][name])
    except TypeError:  # it sets a shape, or Python branches on it
        return False
    return True


def _resume(path: Path, settings: dict[str, Any], runner: _Runner, replicates: int) -> list[Cell]:
    saved = stored.read(path, settings) or stored.Saved([], "")
    cells = [resumed(**entry, metrics=len(runner.metrics)) for entry in saved.cells]
    parallel.require_agreement([cell.done for cell in cells], f"every host must see {path}")
    moved = False
    for index, (condition, cell) in enumerate(zip(runner.grid, cells, strict=False)):
        if cell.done > replicates:
            raise stored.another_study(path, f"it holds {cell.done} replicates, not {replicates}")
        # No name tells whether a function was edited, but its results do.
        again = (
            next(runner.run(condition, 0, 1))
            .tallies[0, ..., : cell.first.shape[-1]]
            .astype(np.float64)
        )
        scale = np.abs(cell.first) + np.sqrt(cell.first[..., 4:5])
        if again.shape != scale.shape or np.any(np.abs(again - cell.first) > 1e-4 * scale):
            if again.shape != scale.shape or saved.release == VERSION:
                raise stored.another_study(path, "its simulator or its methods gave other results")
            cells[index], moved = cell._replace(first=again), True
    if moved:
        warnings.warn(
            f"{path} was begun with jaxchem {saved.release}, and its first replicates now give "
            "other results: the solvers have changed, or your simulator. The table will mix old "
            "and new replicates; choose another file to start afresh",
            stacklevel=3,
        )
    return cells
