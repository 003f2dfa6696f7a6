"""A quick look at a sample that was solved at rest: may its peaks have changed, and in which mode?

It errs towards suspicion, since the fit of moving peaks has the last word.
"""

import jax.numpy as jnp
from jax import Array, lax
from jaxchem_kernels.algebra import tucker
from jaxchem_kernels.algebra.gram_schmidt import rows_beside
from jaxchem_kernels.algebra.small import inverse, solve
from jaxchem_kernels.algebra.tensor import unfold
from jaxchem_kernels.batching import with_missing
from jaxchem_kernels.multilinear.gaps import measured_gram
from jaxchem_kernels.products import einsum, length, matmul, outside, ratio, root, squares, stored

from ...core import thresholds
from ...core.method import Prediction
from ...core.status import Status
from .templates import Foreign, Run, Templates, counted, least_change, noise_within, room


def most_interferents(shape: tuple[int, ...], ranks: tuple[int, ...], mode: int) -> int:
    return min(ranks[mode], shape[mode] // 3)


def suspect(
    by_mode: tuple[Templates | None, ...],
    scale: Array,
    ranks: tuple[int, ...],
    missing: bool | None,
    x: Array,
    found: Prediction,
) -> Array:
    """(modes,): True for one at most. `scale` is the norm of the largest standard."""
    candidates = {mode: entry for mode, entry in enumerate(by_mode) if entry is not None}

    def filled(x: Array, seen: Array | None) -> tuple[Array, Array]:
        if seen is None:
            return x, jnp.ones((), x.dtype)
        return _filled(*next(iter(candidates.items())), x, seen, found), jnp.mean(seen)

    x, measured = with_missing(filled, x, missing)
    doubts = jnp.full(x.ndim, jnp.inf, x.dtype)
    for mode, templates in candidates.items():
        start = _start(found, x.shape[mode], most_interferents(x.shape, ranks, mode), mode)
        run = x
        if missing is not False:  # the peaks' signal is unknown where no standard was measured
            known = jnp.any(templates.spectra != 0, axis=0)
            run *= known.reshape(*x.shape[:mode], 1, *x.shape[mode + 1 :])
        on_spectra = _on_spectra(templates, run, mode, start) / scale
        size = jnp.sqrt(squares(run)) / scale
        shape = Run(unfold(x, mode), None)
        changed, number = _judged(templates, shape, on_spectra, size, measured, found, scale)
        # In another mode than its own, a shift passes for further interferents.
        doubts = doubts.at[mode].set(jnp.where(changed, number + templates.breadth(), jnp.inf))
    usable = found.status != Status.NOT_FINITE
    return usable & jnp.isfinite(doubts) & (jnp.arange(x.ndim) == jnp.argmin(doubts))


def _filled(mode: int, templates: Templates, x: Array, seen: Array, found: Prediction) -> Array:
    """The gaps as the interferents and the peaks at rest would have them."""
    others = jnp.zeros_like(x)
    if found.interferent_profiles is not None and found.interferent_core is not None:
        others = jnp.nan_to_num(tucker.compose(found.interferent_core, found.interferent_profiles))
    peaks = einsum("gj,jt,jc->gtc", templates.members, templates.profiles, templates.spectra)
    peaks = peaks.reshape(len(peaks), *jnp.moveaxis(x, mode, 0).shape)
    peaks = jnp.moveaxis(peaks, 1, mode + 1).reshape(len(peaks), -1)
    amounts = solve(measured_gram(peaks, seen.ravel()), matmul(peaks, (x - seen * others).ravel()))
    return jnp.where(seen > 0, x, others + matmul(amounts, peaks).reshape(x.shape))


def _start(found: Prediction, times: int, most: int, mode: int) -> Array:
    """(times, most + 1): the interferents' profiles that are known, and others to fill up."""
    (start,) = tucker.arbitrary_bases([times], [most + 1], found.residual.dtype, level=True)
    if found.interferent_profiles is None:
        return start
    known = jnp.nan_to_num(jnp.pad(found.interferent_profiles[mode][:, :most], ((0, 0), (0, 1))))
    return jnp.where(jnp.any(known != 0, axis=0)[None], known, start[:, ::-1])


def _on_spectra(templates: Templates, x: Array, mode: int, start: Array) -> Array:
    """(spectra, times): `x` on the peaks' spectra, and then on the strongest ones outside them."""
    foreign = stored(unfold(tucker.along(x, start.T, mode), mode))
    spectra = jnp.concatenate([templates.basis, rows_beside(foreign, templates.basis)])
    others = [axis for axis in range(x.ndim) if axis != mode]
    spectra = spectra.reshape(-1, *(x.shape[axis] for axis in others))
    return stored(jnp.tensordot(spectra, x, ([*range(1, x.ndim)], others), precision="highest"))


def _judged(
    templates: Templates,
    run: Run,
    on_spectra: Array,
    size: Array,
    measured: Array,
    found: Prediction,
    scale: Array,
) -> tuple[Array, Array]:
    """Whether the peaks of a run of this norm may have changed, and its count of interferents."""
    traces, terms = jnp.split(on_spectra, [len(templates.basis)])
    times, _, channels = room(templates, run)
    cells = measured * (times - len(terms)) * jnp.maximum(channels - len(terms), 0)
    # That difference of large sums is coarse in float32, so the residual at rest bounds it.
    variance = jnp.fmin(ratio(size**2 - squares(on_spectra), cells), (found.residual / scale) ** 2)
    templates, others = counted(templates, run, terms, variance, size)

    size = root(jnp.maximum(size**2 - squares(matmul(on_spectra, templates.baseline.T)), 0))
    at_rest, changed, share_left = _left_inside(templates, run, traces, others)
    misfit = least_change(templates, size, others) ** 2
    slight = changed < thresholds.MOST_LEFT * at_rest + misfit
    # Interferents can stand in for a large change only by sharing an analyte's spectrum, which
    # is flagged. So if further ones explain the run soundly, they are what the peaks leave.
    assert found.interferents is not None
    explained = (found.status <= Status.MAX_ITER) & (found.interferents > others.number)
    large = ~explained & (share_left > thresholds.MUCH_LEFT)
    return (at_rest > misfit) & (slight | large), others.number


def _left_inside(
    templates: Templates, run: Run, traces: Array, others: Foreign
) -> tuple[Array, Array, Array]:
    """The squares beyond noise that peaks leave inside their spectra: at rest, and with their
    slopes and bends. Last, the share of all that is there which they leave at rest."""
    members, basis = templates.members, templates.basis
    present = others.profiles * (jnp.arange(len(others.sizes)) < others.number)[:, None]
    taken = jnp.concatenate([templates.baseline, present])
    spectra = matmul(templates.spectra, basis.T)
    rest, identity = outside(traces, taken), jnp.eye(len(basis), dtype=traces.dtype)
    padded = jnp.pad(templates.profiles, ((0, 0), (1, 1)), mode="edge")
    shapes = jnp.vstack([templates.profiles, padded[:, 2:] - padded[:, :-2], jnp.diff(padded, 2)])
    profiles, spectra = outside(shapes, taken), jnp.tile(spectra, (3, 1))
    members = jnp.kron(jnp.eye(3, dtype=members.dtype), members)
    overlaps, pulls = matmul(profiles, profiles.T), matmul(profiles, rest.T)

    def fit(weights: Array, changing: Array) -> tuple[Array, tuple[Array, ...]]:
        used = members * (changing | (jnp.arange(len(members)) < len(members) // 3))[:, None]
        metric = matmul(spectra, weights)
        gram = overlaps * matmul(metric, spectra.T)
        pull = matmul(used, jnp.sum(pulls * metric, axis=1))
        amounts = matmul(solve(einsum("gj,jk,hk->gh", used, gram, used), pull), used)
        signal = matmul(spectra.T * amounts[None], shapes)
        residual = outside(traces - signal, taken)
        # The interferents' profiles are noisy, and bring that noise along as they are removed.
        carried = ratio(matmul(traces - signal, present.T), others.sizes[None])
        weights = inverse(identity + matmul(carried, carried.T))
        loss = jnp.sum(residual * matmul(weights, residual))
        return weights, (loss, jnp.sum(residual**2), length(signal))

    losses, left, sizes = lax.scan(fit, identity, jnp.array([False, False, True]))[1]
    _, at_rest, changed = losses - noise_within(templates, run, others.variance, sizes[1])
    return at_rest, changed, ratio(left[0], jnp.sum(rest**2))
