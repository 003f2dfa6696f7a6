"""RBL and RTL as the papers describe them, in NumPy and SciPy."""

import numpy as np
import scipy.optimize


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
