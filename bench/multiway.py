"""RBL and RTL beside the published procedure, and PARAFAC beside TensorLy, on the twins."""

import numpy as np
import scipy.optimize
import tensorly.decomposition
from tensorly.cp_tensor import CPTensor

import jaxchem as jc

from .timing import compare, heading

PEER_SAMPLES = 8


def truncated_svd(matrix, rank):
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    return left[:, :rank] * values[:rank] @ right[:rank]


def tucker3(cube, rank):
    """Orthogonal iteration from singular vectors, until the fit changes by less than 1e-10."""

    def leading(array, mode):
        wide = np.moveaxis(array, mode, 0).reshape(array.shape[mode], -1)
        return np.linalg.svd(wide, full_matrices=False)[0][:, :rank]

    def times(array, matrices, skip=None):
        for mode, matrix in enumerate(matrices):
            if mode != skip:
                array = np.moveaxis(np.tensordot(matrix, array, (1, mode)), 0, mode)
        return array

    bases, fit = [leading(cube, mode) for mode in range(3)], 0
    for _ in range(100):
        for mode in range(3):
            bases[mode] = leading(times(cube, [basis.T for basis in bases], mode), mode)
        core = times(cube, [basis.T for basis in bases])
        before, fit = fit, np.sum(core**2)
        if fit - before < 1e-10 * fit:
            break
    return times(core, bases)


def published(signals, x, rank):
    """One sample: Gauss-Newton by finite differences, with a full decomposition a residual."""
    basis = signals.reshape(len(signals), -1).T
    decompose = truncated_svd if x.ndim == 2 else tucker3

    def residual(scores):
        rest = x - (basis @ scores).reshape(x.shape)
        return (rest - decompose(rest, rank)).ravel()

    start = np.linalg.lstsq(basis, x.ravel())[0]
    return scipy.optimize.least_squares(residual, start, method="lm").x


def residual_case(label, data, method, rank, interferents):
    """BLLS for all four analytes at once, or U-PLS for the first."""
    if isinstance(method, jc.BLLS):
        model = jc.calibrate(method, data.X_cal, data.Y_cal)
        profiles = [np.asarray(p).reshape(len(p), 4, -1) for p in model.fit.profiles]
        signals = np.einsum(
            "ias,jas->aij" if len(profiles) == 2 else "ias,jas,kas->aijk", *profiles
        )
        mean, true, read = 0, data.Y, lambda scores: scores
    else:
        model = jc.calibrate(method, data.X_cal, data.Y_cal[:, 0])
        signals, mean = np.asarray(model.fit.loadings[0]), np.asarray(model.fit.x_mean[0])
        slopes = signals.reshape(4, -1) @ np.asarray(model.fit.regression[0])
        true, read = data.Y[:, :1], lambda scores: scores @ slopes + np.asarray(model.fit.y_mean)
    X = np.asarray(data.X)
    _, found, expected = compare(
        f"{label}",
        lambda: jc.predict(model, X, interferents=interferents),
        lambda: [read(published(signals, x - mean, rank)) for x in X[:PEER_SAMPLES]],
        len(X) / PEER_SAMPLES,
    )
    errors = [
        np.abs(y[:PEER_SAMPLES] - true[:PEER_SAMPLES]).max()
        for y in (found.concentrations, np.array(expected))
    ]
    print(f"{'':26}largest error on the peer's samples: ours {errors[0]:.3f}, peer {errors[1]:.3f}")


def parafac_case(sweeps=200):
    data = jc.simulate.oils(samples=1)
    cube = np.concatenate([data.X_cal, data.X])
    start = [np.random.default_rng(mode).random((size, 5)) for mode, size in enumerate(cube.shape)]
    options = {"constraints": [jc.NonNegative()], "tol": 0, "accelerate": False}
    _, fit, peer = compare(
        "26 × 61 × 8 × 30, k=5",
        lambda: jc.parafac(cube, 5, factors=start, max_iter=sweeps, **options),
        lambda: tensorly.decomposition.non_negative_parafac_hals(
            cube, 5, sweeps, CPTensor((None, [factor.copy() for factor in start])), tol=0
        ),
    )
    lack = 100 * np.linalg.norm(cube - peer.to_tensor()) / np.linalg.norm(cube)
    print(f"{'':26}lack of fit: ours {fit.lack_of_fit:.3f} %, peer {lack:.3f} %")


def main():
    heading(f"predict on 500 samples beside the published procedure, scaled from {PEER_SAMPLES}")
    drinks, oils = jc.simulate.drinks(samples=500), jc.simulate.oils(samples=500)
    for name, data, species, rank in ("RBL", drinks, 2, 2), ("RTL", oils, 1, 1):
        residual_case(f"BLLS/{name}", data, jc.BLLS(species), rank, rank)
        residual_case(f"BLLS/{name}, auto", data, jc.BLLS(species), rank, "auto")
        residual_case(f"U-PLS/{name}, one analyte", data, jc.UPLS(4), rank, rank)
    heading("non-negative parafac beside TensorLy's HALS, 200 sweeps")
    parafac_case()
