"""A method's result on restored samples, with what restoring them found and cost."""

import jax
import jax.numpy as jnp
from jaxchem_kernels.batching import either
from jaxchem_kernels.products import root

from ...core import thresholds
from ...core.method import Prediction
from ...core.status import Status, apart_from, first_of
from .samples import Followed


def with_motion(found: Prediction, followed: Followed | None) -> Prediction:
    if followed is None:
        return found
    (core, profiles), budget = followed.interferents or (None, None), found._budget
    of_the_peaks = {
        "interferents": followed.number,
        "trial_residuals": followed.deviations,
        "interferent_core": core,
        "interferent_profiles": profiles,
        "_residuals": followed.residuals,
    }
    parts = {
        name: either(followed.restored, new, old)
        for name, new in of_the_peaks.items()
        if (old := getattr(found, name)) is not None
    }
    if budget is not None:
        inflation, influence = followed.inflation, budget.influence
        if influence is not None:
            influence *= inflation.reshape(*inflation.shape, *[1] * (influence.ndim - 2))
        misfit = root(budget.misfit**2 + (followed.doubt * followed.top) ** 2)
        budget = budget._replace(
            spread=budget.spread * inflation, misfit=misfit, influence=influence
        )
    # The residual was judged beside the interferents, whose own misfit it holds.
    status = either(followed.restored, apart_from(found.status, Status.UNEXPLAINED), found.status)
    # Nor is a result open to doubt that the fit of the peaks bears out.
    apart = jnp.max(jnp.abs(found.concentrations / followed.top - followed.amounts), axis=1)
    borne_out = followed.restored & (apart < thresholds.MEASURED_MISFIT)
    status = first_of(
        followed.status, either(borne_out, apart_from(status, Status.AMBIGUOUS), status)
    )
    evidence = found._evidence
    if evidence is not None:
        both = jax.tree.map(jnp.maximum, evidence, followed.evidence)
        evidence = either(borne_out, followed.evidence, both)
    return found._replace(
        **parts, shifts=followed.shifts, status=status, _budget=budget, _evidence=evidence
    )
