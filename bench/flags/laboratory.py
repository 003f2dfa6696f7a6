"""A simulated laboratory, with a dial for each of its imperfections."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxchem as jc
from jaxchem.simulate.noises import unit_noise

PH = np.linspace(1.5, 7.5, 25)

METHODS = {
    "MCR, spectra": (jc.MCR(), "spectrum"),
    "UPLS, spectra": (jc.UPLS(), "spectrum"),
    "BLLS": (jc.BLLS(), "matrix"),
    "UPLS": (jc.UPLS(), "matrix"),
    "NPLS": (jc.NPLS(), "matrix"),
    "PARAFAC": (jc.PARAFAC(), "matrix"),
    "MCR, matrices": (jc.MCR(), "resolved"),
    "Titration": (jc.Titration([[3.0], [4.8]]), "titration"),
}
# These follow moving peaks by the code that BLLS tests, and take seconds over it for each set.
OPTIONS = {name: {"shifts": False} for name in ("UPLS", "NPLS", "PARAFAC")}


def peaks(points, centres, width):
    return np.exp(-0.5 * ((np.linspace(0, 1, points) - np.array(centres)[:, None]) / width) ** 2)


def signals(kind):
    """Two analytes and an interferent, each at unit concentration."""
    rows, columns = peaks(24, [0.35, 0.6, 0.2], 0.12), peaks(20, [0.4, 0.6, 0.75], 0.13)
    if kind == "spectrum":
        return peaks(60, [0.4, 0.55, 0.5], 0.1) * np.array([[1], [1], [0]])
    if kind == "titration":
        spectra = peaks(40, [0.2, 0.35, 0.5, 0.65, 0.8, 0.42], 0.08).reshape(3, 2, -1)
        acid = 1 / (1 + 10 ** (PH - np.array([[3.2], [4.6], [5.8]])))
        return np.einsum("skr,ksc->krc", np.array([acid, 1 - acid]), spectra)
    if kind == "resolved":  # each compound elutes, and absorbs, somewhere without the others
        rows, columns = peaks(24, [0.3, 0.75, 0.52], 0.07), peaks(20, [0.2, 0.8, 0.5], 0.1)
    return rows[:, :, None] * columns[:, None] * np.array([1, 1, kind != "clean"])[:, None, None]


def faulty(key, standards):
    """The two standards that a fault may strike. The first alone has a typo, a spike or noise."""
    return jax.random.choice(jax.random.fold_in(key, 1), standards, (2,), replace=False)


def laboratory(
    key,
    *,
    kind="matrix",
    standards=12,
    samples=10,
    noise=0.003,
    preparation=0.0,
    proportional=0.0,
    correlated=0.0,
    interferent=1.0,
    background=0.0,
    ratio=1.0,
    beyond=1.0,
    quenched=0.0,
    typo=0.0,
    swap=0.0,
    spike=0.0,
    noisy=0.0,
):
    """Two pure standards, mixtures of 0.1 to 1, and samples that hold an interferent.

    Args:
        preparation: the relative error of each amount in each run.
        proportional, correlated: the shares of the noise's variance that are of those kinds.
        background: the height of a broad signal that is in every run.
        ratio: how much stronger the first analyte responds than the second.
        beyond: multiplies the samples' analytes.
        quenched: the most that the samples lose of their signal, in an absorption band.
        typo: the relative error of one reference. swap: 1 exchanges two standards' references.
        spike: the height of one in a cell of a standard. noisy: multiplies one standard's noise.
    """
    keys, (first, second) = jax.random.split(key, 8), faulty(key, standards)
    pure, runs = jnp.asarray(signals(kind)), standards + samples
    Y = jax.random.uniform(keys[0], (runs, 2), minval=0.1).at[:2].set(jnp.eye(2))
    Y = Y.at[standards:].multiply(beyond)
    others = jax.random.uniform(keys[1], (runs,), minval=0.3).at[:standards].set(0) * interferent
    made = Y * (1 + preparation * jax.random.normal(keys[2], Y.shape))
    X = jnp.tensordot(jnp.column_stack([made.at[:, 0].multiply(ratio), others]), pure, 1)
    broad = peaks(X.shape[-1], [0.1], 0.4)[0] * np.ones(X.shape)
    X += background * (broad if X.ndim == 2 else broad * peaks(X.shape[1], [0.8], 0.3)[..., None])
    absorbed = peaks(X.shape[-1], [0.3], 0.1)[0] * np.ones(X[standards:].shape)
    X = X.at[standards:].multiply(1 - quenched * absorbed)

    shares = {"proportional": proportional, "correlated": correlated}
    shares["white"] = 1 - proportional - correlated
    errors = noise * sum(
        share**0.5 * unit_noise(own, X, name)
        for (name, share), own in zip(shares.items(), keys[3:], strict=False)
    )
    X += errors.at[first].multiply(jnp.maximum(noisy, 1))
    cell = jax.random.randint(keys[6], (), 0, X[0].size)
    X = X.reshape(runs, -1).at[first, cell].add(spike).reshape(X.shape)

    listed = Y[:standards].at[first, jnp.argmax(Y[first])].multiply(1 + typo)
    exchange = swap * (Y[second] - Y[first])
    listed = listed.at[first].add(exchange).at[second].add(-exchange)
    ph = PH if kind == "titration" else None
    return jc.simulate.Experiment(
        X[:standards], listed, X[standards:], Y[standards:], ph_cal=ph, ph=ph
    )
