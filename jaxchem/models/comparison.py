"""Choosing among rival hard models of the same data."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxchem_kernels.products import epsilon

from ..core import validation
from ..core.frozen import Frozen, static
from ..core.status import describe
from .fit import HardFit

# The least price of an unknown: below two deviations, chance would often pay it.
_LEAST_PRICE = 4


class ModelChoice(Frozen):
    """The result of `compare_models`. The arrays have a value for each fit."""

    names: tuple[Any, ...] = static()
    excess: Array  #: the criterion above the best one's. Below 2 is a tie, above 10 decisive
    lack_of_fit: Array  #: in %
    unknowns: Array  #: parameters and values of spectra
    status: Array

    @property
    def best(self) -> Any:
        """The name of the preferred fit, or its place in the list."""
        return self.names[int(jnp.argmin(self.excess))]

    def __repr__(self) -> str:
        if (
            not isinstance(self.excess, jax.Array)
            or validation.is_traced(self.excess)
            or self.excess.ndim > 1
        ):
            return super().__repr__()
        width = max(len(str(name)) for name in ("model", *self.names))
        lines = [f"{'model':{width}}     excess  lack of fit %  unknowns  status"]
        lines += [
            f"{self.names[i]!s:{width}} {self.excess[i]:10.1f} {self.lack_of_fit[i]:14.4g} "
            f"{self.unknowns[i]:9.0f}  {describe(self.status[i])}"
            for i in jnp.argsort(self.excess).tolist()
        ]
        return "\n".join(lines)


def compare_models(fits: Any) -> ModelChoice:
    """Rank results of `fit_hard_model` on the same data, given as `{name: fit}` or a list.

    The criterion is Schwarz's: cells · ln(loss) + unknowns · ln(independent cells). Correlated
    noise is easier to fit, so each unknown counts as many times as the noise of the closest fit
    inflates its variance.
    """
    is_named = isinstance(fits, Mapping)
    results = (
        list(fits.values()) if is_named else list(fits) if isinstance(fits, list | tuple) else []
    )
    if len(results) < 2 or not all(isinstance(fit, HardFit) for fit in results):
        raise TypeError("fits must be two or more results of fit_hard_model, by name or in a list")
    if any(fit.status.ndim for fit in results):
        raise ValueError("fits holds batches of results: compare them under the same vmap")
    each = jax.tree.map(lambda *values: jnp.stack(values), *(fit._evidence for fit in results))
    rounding = epsilon(each.total) ** 0.5 * each.total
    differ = jnp.any(
        (each.cells != each.cells[0]) | (jnp.abs(each.total - each.total[0]) > rounding)
    )
    validation.raise_faults(
        {"models can be compared only on the same data, but these differ": differ}
    )
    # Exact data leave only rounding, which must not decide.
    loss = jnp.maximum(each.loss, epsilon(each.total) ** 1.25 * each.total)
    loss = jnp.where(jnp.isnan(loss), jnp.inf, loss)
    noise = jax.tree.map(lambda x: x[jnp.argmin(loss)], each.noise)
    price = jnp.maximum(jnp.log(each.cells * noise.independent), _LEAST_PRICE)
    charged = each.parameters * jnp.maximum(noise.inflation, 1)
    charged += (each.unknowns - each.parameters) * noise.slowness
    criterion = each.cells * jnp.log(loss / jnp.min(loss)) + price * charged
    return ModelChoice(
        names=tuple(fits) if is_named else tuple(range(len(results))),
        excess=jnp.where(differ, jnp.nan, criterion - jnp.min(criterion)),
        lack_of_fit=jnp.stack([fit.lack_of_fit for fit in results]),
        unknowns=each.unknowns,
        status=jnp.stack([fit.status for fit in results]),
    )
