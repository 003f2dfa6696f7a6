"""One titration by the paper's hard-soft MCR-ALS: pKa fixed from each start, then loose."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jaxchem_kernels.algebra import lowrank
from jaxchem_kernels.algebra.small import solve
from jaxchem_kernels.products import matmul, ratio, root
from jaxchem_kernels.solvers.iterate import default_tolerance

from ...core.method import Prediction
from ...core.status import Status, first_of
from ...models.model import Free
from ...resolve import als
from ...resolve.constraints.base import Layout
from ...resolve.constraints.hard import HardModel
from ...resolve.constraints.linear import Known, NonNegative
from ...resolve.constraints.rules import Rules
from ...resolve.starts import pick_purest_rows
from .run import Run

_MAX_ITER = 5000


def two_steps(
    run: Run, direct: Prediction, standards: Array, profiles: Array, ratios: Array, most: int
) -> Prediction:
    """Only the count of interferents, the flags and the errors come from the `direct` fit."""
    assert direct.interferents is not None
    species, rows, dtype = len(run.spectra), len(run.x), run.x.dtype
    used = jnp.any(run.spectra != 0, axis=0, keepdims=True)
    standards = jnp.where(jnp.isnan(standards), matmul(profiles, run.spectra), standards)
    data = jnp.concatenate([run.x, jnp.where(used, standards, 0)])
    # The standards keep their fitted profiles. Interferents are absent there, spare ones anywhere.
    standard_profiles = jnp.pad(profiles, ((0, 0), (0, most)))
    active = jnp.arange(species + most) < species + direct.interferents
    free = jnp.where(active[None] & (run.rows[:, None] > 0), jnp.nan, jnp.zeros((), dtype))
    held = Known(jnp.concatenate([free, standard_profiles]))
    others = _soft_start(run, most, active[species:])

    def resolve(shares: Array, drift: Array) -> tuple[als.Resolution, Array]:
        model = run.model(run.start(shares))
        loose = {"pka": Free(within=drift), "total": Free()}
        hard = HardModel(model, free=loose, submatrices=[0])
        k = species + most
        on_rows = Rules(
            [NonNegative(), held, hard],
            Layout(name="rows", components=k, sizes=(rows, len(standard_profiles)), dtype=dtype),
        )
        on_channels = Rules(
            [], Layout(name="channels", components=k, sizes=data.shape[1:], dtype=dtype)
        )
        start = jnp.concatenate(
            [jnp.concatenate([model.profiles(), others], axis=1), standard_profiles]
        ).T
        stopping = als.Stopping(default_tolerance(dtype), _MAX_ITER, True)
        first, rules = jnp.zeros((k, data.shape[1]), dtype), [on_channels, on_rows]
        fit = als.alternate(data.T, None, [first, start], rules, stopping, spare=True)
        return fit, fit.reports[0].model.total / run.range

    def step(total: Array, plan: Any) -> tuple[Array, als.Resolution]:
        start, last = plan
        fit, shares = resolve(jnp.where(last, total / len(ratios), start), last * run.drift)
        return total + shares, fit

    plan = jnp.append(ratios, 1), jnp.arange(len(ratios) + 1) == len(ratios)
    fits = lax.scan(step, jnp.zeros_like(run.range), plan)[1]
    (spectra, resolved), model = (factor[-1] for factor in fits.factors), fits.reports[0].model
    residuals = run.x - matmul(resolved[:, :rows].T, spectra)
    budget = direct._budget
    if budget is not None:  # the direct fit is the least-squares one, so a difference is error
        apart = model.total[-1] - direct.concentrations
        budget = budget._replace(misfit=root(budget.misfit**2 + apart**2))
    # A bound is judged by the caller.
    status = first_of(
        (direct.status > Status.MAX_ITER, direct.status),
        (fits.status[-1] == Status.CONSTRAINTS_UNMET, Status.CONSTRAINTS_UNMET),
        (fits.iterations[-1] >= _MAX_ITER, Status.MAX_ITER),
    )
    return direct._replace(
        concentrations=model.total[-1],
        pka=jnp.concatenate([acid[-1] for acid in model.pka]),
        residual=root(ratio(jnp.sum(residuals**2), run.freedom(direct.interferents))),
        status=status,
        _budget=budget,
        _residuals=None if direct._residuals is None else residuals,
        interferent_profiles=(resolved[species:, :rows].T, spectra[species:].T) if most else None,
        interferent_core=jnp.diag(active[species:].astype(dtype)) if most else None,
    )


def _soft_start(run: Run, most: int, active: Array) -> Array:
    """Interferent profiles, (rows, most), from the purest rows of what the analytes cannot make."""
    if not most:
        return run.x[:, :0]
    outside = lowrank.outside_span(run.x, run.spectra)
    pure = pick_purest_rows(outside, most) * active[:, None]
    return jnp.maximum(solve(matmul(pure, pure.T), matmul(pure, outside.T)).T, 0)
