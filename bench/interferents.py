"""RBL and RTL beside the published procedure and beside our algorithm in NumPy, on the twins."""

import numpy as np

import jaxchem as jc

from .peers.projected import Projected
from .peers.published import published
from .timing import compare, heading

SAMPLES = 500
PUBLISHED_SAMPLES = 8


def calibrated(data, method):
    """BLLS for all four analytes at once, or U-PLS for the first, and what a peer needs of it."""
    if isinstance(method, jc.BLLS):
        model = jc.calibrate(method, data.X_cal, data.Y_cal)
        profiles = [np.asarray(p).reshape(len(p), 4, -1) for p in model.fit.profiles]
        subscripts = "ias,jas->aij" if len(profiles) == 2 else "ias,jas,kas->aijk"
        return model, np.einsum(subscripts, *profiles), 0, lambda scores: scores
    model = jc.calibrate(method, data.X_cal, data.Y_cal[:, 0])
    signals, mean = np.asarray(model.fit.loadings[0]), np.asarray(model.fit.x_mean[0])
    slopes = signals.reshape(4, -1) @ np.asarray(model.fit.regression[0])
    return model, signals, mean, lambda scores: scores @ slopes + np.asarray(model.fit.y_mean)


def case(label, data, method, rank, interferents, shifts=False):
    model, signals, mean, read = calibrated(data, method)
    X, own = np.asarray(data.X), Projected(signals, rank)
    peers = {"published": (lambda x: published(signals, x, rank), PUBLISHED_SAMPLES)}
    if interferents != "auto":
        peers["NumPy"] = own.scores, SAMPLES // 2
    for name, (scores, count) in peers.items():
        _, found, expected = compare(
            f"{label}, {name}",
            lambda: jc.predict(model, X, interferents=interferents, shifts=shifts),
            lambda scores=scores, count=count: [read(scores(x - mean)) for x in X[:count]],
            len(X) / count,
        )
        true = data.Y[:count, : found.concentrations.shape[1]]
        ours, peer = (
            np.abs(np.array(y[:count]) - true).max() for y in (found.concentrations, expected)
        )
        print(f"{'':30}largest error on {count} samples: ours {ours:.3f}, peer {peer:.3f}")


def main():
    heading(f"predict on {SAMPLES} samples, with the peer's time scaled from fewer")
    drinks, oils = jc.simulate.drinks(samples=SAMPLES), jc.simulate.oils(samples=SAMPLES)
    for name, data, species, rank in ("RBL", drinks, 2, 2), ("RTL", oils, 1, 1):
        case(f"BLLS/{name}", data, jc.BLLS(species), rank, rank)
        case(f"BLLS/{name}, auto", data, jc.BLLS(species), rank, "auto")
        case(f"BLLS/{name}, defaults", data, jc.BLLS(species), rank, "auto", "auto")
        case(f"U-PLS/{name}", data, jc.UPLS(4), rank, rank)
