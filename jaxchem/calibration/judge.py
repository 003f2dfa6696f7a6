"""The last word on each sample: its status, and no number where there is none to give."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jaxchem_kernels.batching import either

from ..core import validation
from ..core.method import Context, Prediction
from ..core.status import Status, first_of
from .samples import modes


def on_usable(
    solve: Callable[[Array], Prediction], calibration: Array, X: Array, context: Context
) -> Prediction:
    """Solve preprocessed samples, and blank those that are unusable.

    `calibration` is the model's status, which passes to them all.
    """
    usable = jnp.ones(len(X), bool)
    if context.missing is not False:  # else every cell is known to be finite
        usable = validation.usable(X)
        X = either(usable, X, 0)
    found = solve(modes(X))
    status = first_of(
        (~usable, Status.NOT_FINITE),
        calibration,
        found.status,
        (~jnp.all(jnp.isfinite(found.concentrations), axis=1), Status.NOT_FINITE),
    )
    sound = usable & (found.status != Status.UNDETERMINED) & (calibration != Status.NOT_FINITE)
    blank = jax.tree.map(lambda values: {"f": jnp.nan, "b": False}.get(values.dtype.kind, 0), found)
    return either(sound, found, blank)._replace(status=status)
