"""Non-negative PARAFAC beside TensorLy's solvers: the time to the same fit, from one start."""

import statistics
import warnings

import numpy as np
import tensorly
from tensorly import decomposition
from tensorly.cp_tensor import CPTensor

import jaxchem as jc

from .datasets import dorrit, measured
from .mcr import NEAR, STEPS
from .timing import compare, heading, race, timed


def cases():
    if data := measured("amino-eem"):
        yield "amino-eem", data["X"], 3
    if data := measured("dorrit-eem"):
        yield "dorrit-eem", np.asarray(dorrit(data)[0]), 4
    if data := measured("kinetic-4way"):
        yield "kinetic-4way", data["X"][~data["outlier"]], 2
    data = jc.simulate.oils(samples=1)
    yield "oils (simulated)", np.concatenate([data.X_cal, data.X]), 5


def peers(cube, k, start):
    """Only the multiplicative solver takes a mask. The others get gaps refilled at each sweep."""
    seen = ~np.isnan(cube)
    filled = np.where(seen, cube, 0)

    def hals(array, steps, factors):
        return decomposition.non_negative_parafac_hals(array, k, steps, factors, tol=0)

    def admm(array, steps, factors):
        options = {"init": factors, "tol_outer": 0, "non_negative": True}
        return decomposition.constrained_parafac(array, k, steps, **options)

    def multiplicative(array, steps, factors):
        mask = None if seen.all() else seen.astype(float)
        return decomposition.non_negative_parafac(array, k, steps, factors, tol=0, mask=mask)

    def solver(fit, backend):
        def run(steps):
            tensorly.tenalg.set_backend(backend)
            model, array = CPTensor((None, [factor.copy() for factor in start])), filled
            if seen.all() or fit is multiplicative:
                return fit(array, steps, model).factors
            for _ in range(steps):
                model = fit(array, 1, model)
                array = np.where(seen, cube, model.to_tensor())
            return model.factors

        return run

    return {
        f"{fit.__name__} on {backend}": solver(fit, backend)
        for fit in (hals, admm, multiplicative)
        for backend in ("core", "einsum")
    }


def start_for(cube, k):
    unfolded = (tensorly.unfold(np.nan_to_num(cube), mode) for mode in range(cube.ndim))
    return [np.abs(np.linalg.eigh(wide @ wide.T)[1][:, : -k - 1 : -1]) for wide in unfolded]


def same_sweeps(name, cube, k):
    """Beside HALS, the one of its solvers that also solves each mode's non-negative problem."""
    start = start_for(cube, k)
    solvers = [run for label, run in peers(cube, k, start).items() if label.startswith("hals")]
    fastest = min(solvers, key=lambda run: timed(lambda: run(5))[0])
    options = {"constraints": [jc.NonNegative()], "tol": 0, "accelerate": False, "max_iter": STEPS}
    return compare(
        f"{name}, k={k}",
        lambda: jc.parafac(cube, k, factors=start, **options),
        lambda: fastest(STEPS),
    )[0]


def case(name, cube, k):
    start = start_for(cube, k)

    def ours(steps):
        options = {"constraints": [jc.NonNegative()], "factors": start, "max_iter": steps}
        return jc.parafac(cube, k, **options).factors

    def lack_of_fit(factors):
        left = cube - tensorly.cp_to_tensor((None, [np.nan_to_num(f) for f in factors]))
        return 100 * np.sqrt(np.nansum(left**2) / np.nansum(cube**2))

    goal = NEAR * lack_of_fit(ours(2000))
    return race(f"{name}, k={k}", ours, peers(cube, k, start), lack_of_fit, goal)


def main():
    found = list(cases())
    for title, run in (f"{STEPS} sweeps", same_sweeps), ("to the same lack of fit", case):
        heading(f"non-negative parafac beside TensorLy, {title}")
        with warnings.catch_warnings(action="ignore"):
            ratios = [run(*own) for own in found]
        print(f"geometric mean: {statistics.geometric_mean(ratios):.0f}×")
