"""Methods that are plain Python, such as those of NumPy or TensorLy, and cannot be compiled."""

from collections.abc import Callable, Mapping
from operator import itemgetter
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxchem_kernels.batching import map_samples, size_of
from jaxchem_kernels.compiling import compiled
from jaxtyping import PyTree

from ..core.method import Method
from ..separation.moving.motion import STILL
from ..simulate.experiment import Experiment
from . import replicate
from .replicate import Replicates, StudyOptions


def is_outside(method: replicate.Analysis, data: Experiment) -> bool:
    """Whether a function fails on traced arrays. Any other fault shows when it is called."""
    if isinstance(method, Method):
        return False
    try:
        jax.eval_shape(method, data)
    except Exception:  # each library has its own way of refusing a tracer
        return True
    return False


def experiments(
    simulator: replicate.Simulator, fixed: Mapping[str, Any]
) -> Callable[[PyTree, Array], Experiment]:
    """In place of `replicate.program`: only the data, from the same random numbers."""

    @compiled()
    def run(shared: PyTree, numbers: Array) -> Experiment:
        experiment = replicate.numbered_experiment(simulator, fixed, shared)
        return map_samples(experiment, numbers, shared=size_of(experiment.eval_shape(numbers[0])))

    return run


def analysis(method: Any, options: StudyOptions) -> Callable[[Experiment], Replicates]:
    """From the stacked result of `experiments` to that of `replicate.program`."""

    @compiled(brief=True)
    def summed(prediction: PyTree, data: Experiment) -> Replicates:
        return replicate.summary(prediction, data, options, [STILL] * 2)

    def analysed(stacked: Experiment) -> Replicates:
        each = []
        for number in range(len(stacked.Y)):
            data = jax.tree.map(itemgetter(number), stacked)
            # The function gets copies, which it may change.
            prediction = replicate.as_prediction(method(jax.tree.map(np.array, data)))
            each.append(summed(prediction, data))
        return jax.tree.map(lambda *rows: np.stack(rows), *each)

    return analysed
