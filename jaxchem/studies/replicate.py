"""One replicate of a study: simulate, then calibrate and predict with each method."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxchem_kernels.batching import map_samples

from ..calibration import standards
from ..calibration.calibrate import calibrate
from ..calibration.predict import predict
from ..core import validation
from ..core.method import Method, Prediction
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


def program(
    simulator: Callable[..., Any],
    methods: list[Any],
    fixed: Mapping[str, Any],
    options: Mapping[str, Any],
    complete: bool,
) -> Callable[[Any, Array], tuple[Array, Array]]:
    """From (key, traced conditions) and replicates' numbers to their tallies, and any gaps.

    With `complete` it compiles only the path for data without gaps, which takes half as long.
    """

    def apply(method: Any, data: Experiment) -> Prediction:
        if isinstance(method, Method):
            steps, interferents = options["preprocess"], options["interferents"]
            return analyse(method, data, steps, complete, interferents=interferents)
        if not isinstance(found := method(data), Prediction):
            raise TypeError(f"a function in methods must return a Prediction, not {found!r}")
        return found

    @jax.jit
    def run(shared: Any, numbers: Array) -> tuple[Array, Array]:
        def one(number: Array) -> tuple[Array, Array]:
            key = jax.random.fold_in(jax.random.wrap_key_data(shared[0]), number)
            data = simulated(simulator, key, {**fixed, **shared[1]})
            # Else the compiler draws the noise again for each of its uses.
            data = jax.lax.optimization_barrier(data)
            return jnp.stack([tally(apply(m, data), data.Y) for m in methods]), has_gaps(data)

        return map_samples(one, numbers)

    return run
