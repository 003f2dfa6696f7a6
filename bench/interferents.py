"""RBL and RTL beside the published procedure and beside our algorithm in NumPy, on the twins."""

import numpy as np

import jaxchem as jc

from .peers.published import published
from .timing import compare, heading

PEER_SAMPLES = 8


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


def main():
    heading(f"predict on 500 samples beside the published procedure, scaled from {PEER_SAMPLES}")
    drinks, oils = jc.simulate.drinks(samples=500), jc.simulate.oils(samples=500)
    for name, data, species, rank in ("RBL", drinks, 2, 2), ("RTL", oils, 1, 1):
        residual_case(f"BLLS/{name}", data, jc.BLLS(species), rank, rank)
        residual_case(f"BLLS/{name}, auto", data, jc.BLLS(species), rank, "auto")
        residual_case(f"U-PLS/{name}, one analyte", data, jc.UPLS(4), rank, rank)
