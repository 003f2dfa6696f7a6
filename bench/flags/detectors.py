"""Simulated faults of detectors and of sample matrices, on the instruments of `runs`."""

import numpy as np

from ..runs import CHANNELS, TIMES, Faults, runs

NOISE = 0.002


def _with_noise(seed, data, standards, samples, louder=1.0):
    rng = np.random.default_rng([seed, 1])
    X_cal = standards(data.X_cal) + NOISE * rng.normal(size=data.X_cal.shape)
    return data._replace(
        X_cal=X_cal, X=samples(data.X) + louder * NOISE * rng.normal(size=data.X.shape)
    )


def _same(X):
    return X


def noisier(seed, louder=4.0, faults=Faults()):  # noqa: B008
    return _with_noise(seed, runs(seed, faults, noise=0), _same, _same, louder)


def saturated(seed):
    """Samples of up to twice the range, on a detector that ends 20 % above the standards."""
    data = runs(seed, Faults(), noise=0)
    data = _with_noise(seed, data._replace(Y=2 * data.Y), _same, lambda X: 2 * X)
    return data._replace(X=np.minimum(data.X, 1.2 * data.X_cal.max()))


def stray_light(seed, share=0.002):
    def read(absorbance):
        return -np.log10((10**-absorbance + share) / (1 + share))

    return _with_noise(seed, runs(seed, Faults(), noise=0), read, read)


def overloaded(seed):
    return runs(seed, Faults(overload=0.3))


def wavelength_shift(seed, channels=0.3):
    from scipy.ndimage import shift

    def moved(X):
        return shift(X, (0, 0, channels), mode="nearest")

    return _with_noise(seed, runs(seed, Faults(), noise=0), _same, moved)


FAULTS = {
    "samples four times as noisy": noisier,
    "the same with jitter": lambda seed: noisier(seed, faults=Faults(jitter=1)),
    "saturation": saturated,
    "stray light of 0.2 %": stray_light,
    "overload": overloaded,
    "wavelengths 0.3 channels off": wavelength_shift,
}


def few_noisy_standards(seed, noise=0.05):
    """Eight standards of 24 × 16 with peaks of height 1, and ten samples with an interferent."""
    rng = np.random.default_rng(seed)
    places = np.array([0.3, 0.55, 0.8])[:, None] + rng.uniform(-0.05, 0.05, (2, 3, 1))
    rows, columns = (
        np.exp(-0.5 * ((np.linspace(0, 1, points) - own) / 0.12) ** 2)
        for points, own in zip((24, 16), places, strict=True)
    )
    amounts = rng.uniform(0.1, 1, (18, 3))
    amounts[:8, 2] = 0
    X = np.einsum("nk,ki,kj->nij", amounts, rows, columns) + rng.normal(0, noise, (18, 24, 16))
    return X[:8], amounts[:8, :2], X[8:], amounts[8:, :2]


def spiked(seed, shape=(TIMES // 2, CHANNELS // 2), analytes=1, noise=0.005, pipetting=0.0):
    """A sample with an interferent and four additions, whose matrix takes 30 % of the response.

    Returns the runs, what was added, and the sample's concentrations.
    """
    rng = np.random.default_rng(seed)
    places = np.array([0.3, 0.7, 0.5])[[*range(analytes), 2], None]
    pure = np.ones((analytes + 1, 1))
    for points in shape:
        own = places + rng.uniform(-0.03, 0.03, places.shape)
        profiles = np.exp(-0.5 * ((np.linspace(0, 1, points) - own) / 0.08) ** 2)
        pure = (pure[:, :, None] * profiles[:, None]).reshape(analytes + 1, -1)
    true = rng.uniform(0.2, 0.6, analytes)
    added = (
        np.arange(5.0)[:, None] / 4
        if analytes == 1
        else np.array([[0, 0], [0.5, 0], [1, 0], [0, 0.5], [0, 1]])
    )
    held = true + added * (1 + pipetting * rng.normal(size=added.shape))
    X = 0.7 * held @ pure[:-1] + rng.uniform(0.5, 1) * pure[-1]
    return (X + rng.normal(0, noise, X.shape)).reshape(5, *shape), added, true
