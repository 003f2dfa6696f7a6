"""RBL and RTL by damped Gauss-Newton with L projected out, in NumPy: a whole sample at a time.

It takes jaxchem's first start and its steps, without compressing the sample, and holds the
signals as small Tucker cores. It counts no interferents, and gives no errors or flags.
"""

import numpy as np
from scipy.linalg import lapack


def orthonormal(matrix):
    if matrix.shape[1] == 1:
        return matrix / np.sqrt(np.vdot(matrix, matrix))
    return lapack.dorgqr(*lapack.dgeqrf(matrix)[:2])[0]


def along(array, matrix, axis):
    """Multiply an axis, counted from the end, by `matrix` (old, new)."""
    if axis == -1:
        return (array.reshape(-1, len(matrix)) @ matrix).reshape(*array.shape[:-1], -1)
    product = matrix.T @ array.reshape(*array.shape[: axis + 1], -1)
    return product.reshape(*array.shape[:axis], -1, *array.shape[axis + 1 :])


def contract(array, bases, skip=None):
    for axis in range(-1, -len(bases) - 1, -1):
        if axis != skip:
            array = along(array, bases[axis], axis)
    return array


def compose(core, bases):
    for axis in range(-len(bases), 0):
        core = along(core, bases[axis].T, axis)
    return core


def across(array, bases, axis):
    """(..., points, the rest): contracted with the other bases, and unfolded."""
    partial = np.moveaxis(contract(array, bases, axis), axis, -len(bases))
    return partial.reshape(*partial.shape[: 1 - len(bases)], -1)


def refine(array, bases):
    bases = list(bases)
    for axis in range(-len(bases), 0):
        wide = across(array, bases, axis)
        if wide.shape[1] > bases[axis].shape[1]:
            bases[axis] = orthonormal(wide @ orthonormal(wide.T @ bases[axis]))
        else:
            bases[axis] = orthonormal(wide)
    core = (wide.T @ bases[-1]).reshape([basis.shape[1] for basis in bases])
    return core, bases


class Projected:
    def __init__(self, signals, rank):
        self.axes = range(1 - signals.ndim, 0)
        self.frames = []
        for axis in self.axes:
            wide = np.moveaxis(signals, axis, 0).reshape(signals.shape[axis], -1)
            vectors, values, _ = np.linalg.svd(wide, full_matrices=False)
            self.frames.append(np.ascontiguousarray(vectors[:, values > 1e-12 * values[0]]))
        cores = contract(signals, self.frames)
        basis, self.triangle = np.linalg.qr(cores.reshape(len(cores), -1).T)
        self.flat, self.cores = basis.T.copy(), basis.T.reshape(cores.shape).copy()
        rng = np.random.default_rng(0)
        self.arbitrary = [rng.normal(size=(size, rank)) for size in signals.shape[1:]]

    def rest(self, x, t):
        return x - compose((t @ self.flat).reshape(self.cores.shape[1:]), self.frames)

    def signals_across(self, bases, axis):
        within = [frame.T @ basis for frame, basis in zip(self.frames, bases, strict=True)]
        return self.frames[axis] @ across(self.cores, within, axis)

    def start(self, x, plain):
        """The interferents' profiles from outside the signals' span along the longest axis."""
        axis = int(np.argmax(x.shape)) - x.ndim
        span, rest, bases = self.frames[axis], self.rest(x, plain), self.arbitrary
        blind = rest - along(along(rest, span, axis), span.T, axis)
        for _ in self.axes:
            bases = refine(blind, bases)[1]
        taken = self.signals_across(bases, axis).reshape(len(plain), -1)
        gram = np.eye(len(plain)) * (1 + 1e-6) - taken @ taken.T
        return plain - np.linalg.solve(gram, taken @ across(rest, bases, axis).ravel()), bases

    def tangent(self, left, core, bases):
        """The coordinates, on the changes that the model can make, of `left` and each signal."""
        parts = []
        for axis in self.axes:
            wide = np.concatenate(
                [across(left, bases, axis)[None], self.signals_across(bases, axis)]
            )
            inside = bases[axis].T @ wide
            side = wide - bases[axis] @ inside
            if left.ndim > 2:
                side = side @ orthonormal(np.moveaxis(core, axis, -1).reshape(-1, len(core)))
            parts += [inside] * (not parts) + [side]
        both = np.concatenate([part.reshape(len(part), -1) for part in parts], axis=1)
        return both[0], both[1:]

    def scores(self, x):
        plain = self.flat @ contract(x, self.frames).ravel()
        (proposal, bases), identity = self.start(x, plain), np.eye(len(plain))
        loss, damping = np.inf, 0.0
        for count in range(200):
            rest = self.rest(x, proposal)
            trial = refine(rest, bases)
            rest -= compose(*trial)
            if (found := np.vdot(rest, rest)) <= loss * (1 + 1e-14):
                t, (core, bases), loss, damping = proposal, trial, found, damping / 5
                own, taken = self.tangent(rest, core, bases)
                hessian = identity - taken @ taken.T
                gradient = plain - t - taken[:, : core.size] @ core.ravel() - taken @ own
            else:
                damping = max(4 * damping, 0.1)
            change = np.linalg.solve(hessian * (1 + damping * identity), gradient)
            gain = own @ own + change @ gradient * (1 + damping)
            if gain <= (1e-11 if count < 10 else 0.05) / x.size * loss:
                break
            proposal = t + change
        return np.linalg.solve(self.triangle, t)
