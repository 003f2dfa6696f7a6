"""One replicate of a study: simulate, then calibrate and predict with each method."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxchem_kernels.batching import map_samples
from jaxchem_kernels.compiling import compiled

from ..calibration import standards
from ..calibration.calibrate import calibrate
from ..calibration.predict import predict
from ..core import validation
from ..core.method import Method, Prediction
from ..separation.moving import on_demand
from ..simulate.experiment import Experiment
from .table import tally


def simulated(
    simulator: Callable[..., Any], key: Array, condition: Mapping[str, Any]
) -> Experiment:
    data = simulator(key, **condition)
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


def analyse(
    method: Method, data: Experiment, preprocess: Any = (), complete: bool = False, **options: Any
) -> Prediction:
    """Calibrate and predict. `complete` vouches that traced signals have no missing cell."""
    of_standards, of_samples = facts(method, data)
    mark: Any = validation.Complete if complete and "ph" not in of_standards else lambda X: X
    model = calibrate(method, mark(data.X_cal), data.Y_cal, preprocess=preprocess, **of_standards)
    return predict(model, mark(data.X), **of_samples, **options)


def settled(method: Any, data: Experiment, preprocess: Any) -> Any:
    """With the counts that set array shapes chosen, and the arguments checked on real values."""
    if not isinstance(method, Method):
        return method
    measured = standards.read_standards(method, data.X_cal, data.Y_cal, **facts(method, data)[0])
    return standards.settled(method, standards.preprocessed(method, preprocess, measured)[1])


def has_gaps(data: Experiment) -> Any:
    xp: Any = jnp if validation.is_tracing(data) else np
    return xp.isnan(data.X_cal).any() | xp.isnan(data.X).any()


class Scope(NamedTuple):
    """What a program can handle. The less that is, the sooner it compiles."""

    complete: bool = False  # only data without gaps
    moving: frozenset[int] | None = None  # only peaks that move in these modes

    def widened(self, gaps: np.ndarray, lacked: np.ndarray) -> "Scope":
        """For replicates that a program of this scope has reported on."""
        if self.complete and gaps.any():
            return self._replace(complete=False)
        modes = frozenset(lacked[lacked != on_demand.STILL].tolist())
        return self if self.moving is None else self._replace(moving=self.moving | modes)


def program(
    simulator: Callable[..., Any],
    methods: list[Any],
    fixed: Mapping[str, Any],
    options: Mapping[str, Any],
    scope: Scope,
) -> Callable[[Any, Array], tuple[Array, Array, Array]]:
    """From (key, traced conditions) and replicates' numbers to their tallies.

    Beside them come whether each has gaps, and for each method any mode that `scope` lacked.
    """

    def apply(method: Any, data: Experiment) -> tuple[Prediction, Any]:
        if isinstance(method, Method):
            steps, interferents = options["preprocess"], options["interferents"]
            with on_demand.provisional(scope.moving) as provision:
                found = analyse(method, data, steps, scope.complete, interferents=interferents)
            return found, provision.first_lacked()
        if not isinstance(found := method(data), Prediction):
            raise TypeError(f"a function in methods must return a Prediction, not {found!r}")
        return found, on_demand.STILL

    @compiled()
    def run(shared: Any, numbers: Array) -> tuple[Array, Array, Array]:
        def one(number: Array) -> tuple[Array, Array, Array]:
            key = jax.random.fold_in(jax.random.wrap_key_data(shared[0]), number)
            data = simulated(simulator, key, {**fixed, **shared[1]})
            # Else the compiler draws the noise again for each of its uses.
            data = jax.lax.optimization_barrier(data)
            found, lacked = zip(*(apply(method, data) for method in methods), strict=True)
            tallies = jnp.stack([tally(prediction, data.Y, data.Y_cal) for prediction in found])
            return tallies, has_gaps(data), jnp.array(lacked, jnp.int32)

        return map_samples(one, numbers)

    return run
