"""One replicate of a study: simulate, then calibrate and predict with each method."""

from collections.abc import Callable, Mapping, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxchem_kernels.batching import map_samples, size_of
from jaxchem_kernels.compiling import compiled
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from ..calibration import standards
from ..calibration.calibrate import calibrate
from ..calibration.predict import predict
from ..calibration.saturation import without_ceiling
from ..core import validation
from ..core.method import Method, Prediction
from ..core.validation import InterferentCount, Modes, ShiftOption
from ..preprocess.steps import Step, Steps
from ..separation.moving.motion import STILL
from ..simulate.experiment import Experiment
from .raw import Results, results_of
from .table import Metric, tally

Simulator = Callable[..., Experiment | tuple[Array, Array, Array, Array]]
Analysis = Method | Callable[[Experiment], Prediction | ArrayLike]


def simulated(simulator: Simulator, key: Array, condition: Mapping[str, Any]) -> Experiment:
    try:
        data = simulator(key, **condition)
    except TypeError as error:  # as NumPy or an `if` raises on the key, or on what it draws
        error.add_note(
            "A study compiles its simulator, so that must compute with jax.numpy, use jnp.where "
            "for an `if` on a value, and draw its numbers as with jax.random.normal(key, shape)"
        )
        raise
    if isinstance(data, tuple) and len(data) == 4:
        data = Experiment(*data)
    if not isinstance(data, Experiment):
        raise TypeError(
            "the simulator must return (X_cal, Y_cal, X, Y) or a simulate.Experiment, not "
            f"{type(data).__name__}"
        )
    true = jnp.asarray(data.Y)
    return data._replace(Y=true[:, None] if true.ndim == 1 else true)


def facts(method: Method, data: Experiment) -> tuple[dict[str, Any], dict[str, Any]]:
    """What the experiment says of its standards and its samples that the method can use."""
    of_standards = {"batch": data.batch_cal, "ph": data.ph_cal, "pure": data.pure}
    of_samples = {"batch": data.batch, "ph": data.ph, "present": data.present}
    return (
        {name: value for name, value in of_standards.items() if name in method.facts},
        {name: value for name, value in of_samples.items() if name in method.facts},
    )


def analyse(method: Method, data: Experiment, preprocess: Steps = (), **options: Any) -> Prediction:
    """Calibrate and predict."""
    of_standards, of_samples = facts(method, data)
    model = calibrate(method, data.X_cal, data.Y_cal, preprocess=preprocess, **of_standards)
    return predict(model, data.X, **of_samples, **options)


def settled(method: Analysis, data: Experiment, preprocess: tuple[Step, ...]) -> Analysis:
    """With the counts that set array shapes chosen, and the arguments checked on real values."""
    if not isinstance(method, Method):
        return method
    measured = standards.read_standards(method, data.X_cal, data.Y_cal, **facts(method, data)[0])
    return standards.settled(method, standards.preprocessed(method, preprocess, measured)[1])


def has_gaps(data: Experiment) -> Array:
    """Saturated cells count, since `predict` leaves them out."""
    xp: ModuleType = jnp if validation.is_tracing(data) else np
    return xp.isnan(data.X_cal).any() | xp.isnan(without_ceiling(xp.asarray(data.X) * 1.0)[0]).any()


class Scope(NamedTuple):
    """What a program can handle. The less that is, the sooner it compiles."""

    complete: bool = False  # only data without gaps
    standards: frozenset[int] | None = None  # only ones that move in these modes; None for any
    samples: frozenset[int] | None = None

    def __str__(self) -> str:
        moving = self.standards != frozenset() or self.samples != frozenset()
        extras = ["missing cells"] * (not self.complete) + ["moving peaks"] * moving
        return f"for {' and '.join(extras)}" if extras else ""

    def widened(self, gaps: np.ndarray, lacked: np.ndarray) -> "Scope":
        """For `Replicates` that a program of this scope gave."""
        if self.complete and gaps.any():
            return self._replace(complete=False)
        modes = frozenset(lacked[..., 0].ravel().tolist()) - {STILL}
        if modes and self.standards is not None:
            samples = None if self.samples is None else self.samples | modes
            return self._replace(standards=self.standards | modes, samples=samples)
        # Samples alone mostly ask by chance, and then sooner or later for every mode.
        return self._replace(samples=None) if (lacked != STILL).any() else self


class StudyOptions(NamedTuple):
    preprocess: tuple[Step, ...]
    interferents: InterferentCount
    shifts: ShiftOption
    metrics: Mapping[str, Metric]
    raw: bool

    def recorded(self) -> str:
        """For a checkpoint. Those that an earlier release lacked appear only if they are set."""
        later: dict[str, Any] = {"shifts": self.shifts} if self.shifts is False else {}
        later |= {"metrics": list(self.metrics)} if self.metrics else {}
        return repr({"preprocess": self.preprocess, "interferents": self.interferents, **later})


class Replicates(NamedTuple):
    """Each begins with an axis for the replicate, and once `joined`, one for the method."""

    tallies: Any  # (analytes, sums)
    errors: Any  # (analytes, samples), true less found
    results: Results | None  # if they are wanted raw
    gaps: Any  # whether it has missing cells
    lacked: Any  # (2,) a mode that the scope lacked for standards and samples, or STILL

    @staticmethod
    def joined(methods: Sequence["Replicates"]) -> "Replicates":
        return jax.tree.map(lambda *each: np.stack(each, axis=1), *methods)


def numbered_experiment(simulator: Simulator, fixed: Mapping[str, Any], shared: PyTree) -> Any:
    """A function of the replicate's number. `shared` is the key and the traced conditions."""

    @jax.jit
    def experiment(number: Array) -> Experiment:
        key = jax.random.fold_in(jax.random.wrap_key_data(shared[0]), number)
        return simulated(simulator, key, {**fixed, **shared[1]})

    return experiment


def as_prediction(result: Any) -> Prediction:
    """Bare concentrations have no flag and no `std`."""
    if isinstance(result, Prediction):
        return result
    if not hasattr(result, "shape") or np.ndim(result) not in (1, 2):
        raise TypeError(
            "a function in methods must return a Prediction, or an array of concentrations "
            f"(samples, analytes), not {result!r}"
        )
    found = validation.floats(result, "the result of a function in methods")
    none = np.zeros(len(found), np.int32)
    return Prediction(found.reshape(len(found), -1), residual=none, status=none)  # type: ignore[arg-type]


def summary(
    prediction: Prediction, data: Experiment, options: StudyOptions, lacked: list[Any]
) -> Replicates:
    """What a study keeps of one replicate."""
    return Replicates(
        tallies=tally(prediction, data.Y, data.Y_cal, options.metrics),
        errors=(data.Y - prediction.concentrations).T,
        results=results_of(prediction, data.Y) if options.raw else None,
        gaps=has_gaps(data),
        lacked=jnp.array(lacked, jnp.int32),
    )


def program(
    simulator: Simulator,
    method: Analysis,
    fixed: Mapping[str, Any],
    options: StudyOptions,
    scope: Scope,
    brief: bool,
) -> Callable[[PyTree, Array], Replicates]:
    """A function of (key, traced conditions) and of the replicates' numbers, for one method."""

    def apply(data: Experiment) -> tuple[Prediction, list[Any]]:
        if not isinstance(method, Method):
            return as_prediction(method(data)), [STILL] * 2
        of_standards, of_samples = facts(method, data)
        mark: Any = (
            validation.Complete if scope.complete and "ph" not in of_standards else lambda X: X
        )
        first, second = (
            options.shifts and ("auto" if modes is None else Modes(tuple(sorted(modes))))
            for modes in (scope.standards, scope.samples)
        )
        model = calibrate(
            method,
            mark(data.X_cal),
            data.Y_cal,
            preprocess=options.preprocess,
            shifts=first,
            **of_standards,
        )
        prediction = predict(
            model,
            mark(data.X),
            interferents=options.interferents,
            shifts=second or "auto",
            **of_samples,
        )
        mode = STILL if model._motion is None else model._motion.mode
        held = scope.standards is None or jnp.isin(mode, jnp.array([STILL, *scope.standards]))
        asked = STILL if prediction._lacked is None else jnp.max(prediction._lacked)
        return prediction._replace(_lacked=None), [jnp.where(held, STILL, mode), asked]

    @compiled(brief=brief)
    def run(shared: PyTree, numbers: Array) -> Replicates:
        experiment = numbered_experiment(simulator, fixed, shared)

        def one(number: Array) -> Replicates:
            # Else the compiler draws the noise again for each of its uses.
            data = jax.lax.optimization_barrier(experiment(number))
            prediction, lacked = apply(data)
            return summary(prediction, data, options, lacked)

        return map_samples(one, numbers, shared=size_of(experiment.eval_shape(numbers[0])))

    return run
