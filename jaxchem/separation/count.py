"""How many interferents a sample holds, and whether its fit can be trusted."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxchem_kernels.batching import anywhere, either
from jaxchem_kernels.products import ratio, root

from ..core import thresholds
from ..core.status import Evidence, Status, first_of
from .residual import Noise, leading_energy


def reach_of(spread: Array, usual: Array, deviation: Array, bias: Any) -> Array:
    """How far each result could be off. `usual` is its `spread` in a complete standard.

    Noise moves it by its deviation over the sensitivity, and structure by up to its norm.
    """
    magnified = spread > thresholds.LOST_SELECTIVITY * usual
    reach = spread * (thresholds.CHANCE * deviation * magnified + bias)
    return jnp.where(jnp.isnan(reach), jnp.inf, reach)


def is_ambiguous(reach: Array) -> Array:
    return jnp.any(reach > thresholds.AMBIGUOUS, axis=-1)


def misfit_error(spread: Array, bias: Array) -> Array:
    """The most that structure of this norm can move a result is taken as two deviations."""
    return jnp.where(bias > 0, spread * bias / 2, 0)


class Outcome(NamedTuple):
    """A method's fit of one sample with some count of interferents."""

    fit: Any
    residual: Array  # in the shape of the sample, or on a core that holds all its structure
    shares: Array  # (analytes,) each concentration, as a share of its calibrated range
    spread: Array  # (analytes,) how far a unit of noise moves each share
    size: Array  # the norm of the calibrated part of the signal
    converged: Array
    rough: Array  # the search for the minimum was cut short
    guess: Any = None  # for the fit with one more
    loss: Any = None  # if it is more than the residual's sum of squares
    points_left_out: Any = 0  # of all modes, by that core; a term takes a variance from each
    floor: Any = None  # a loss that one more interferent cannot pass, if such is known
    leverage: Any = 0  # of the calibrated part among the standards, if that is known


class Trial(NamedTuple):
    number: Array
    outcome: Outcome
    loss: Array
    deviation: Array
    structure: Array  # the norm of the residual's leading term beyond the noise
    structured: Array  # whether there may be such a term
    bias: Array  # the norm of what may have gone into the result unseen
    open: Array  # the part of that which `std` must allow for
    reach: Array  # (analytes,)
    rival: Array  # (analytes,) how far an interferent that was nearly taken would move each share

    @property
    def ambiguous(self) -> Array:
        return is_ambiguous(self.reach)

    def misfit(self, spread: Array) -> Array:
        """(analytes,) the error from what the fit leaves open, in shares of the range."""
        return root(misfit_error(spread, self.open) ** 2 + (self.rival / 2) ** 2)


class Choice(NamedTuple):
    trial: Trial  # the one taken
    deviations: Array  # at each count tried
    status: Array
    evidence: Evidence


class _Search(NamedTuple):
    chosen: Trial
    growing: Array
    deviations: Array


class Counter(NamedTuple):
    noise: Noise
    size: Array  # the norm of the sample
    usual: Array  # (analytes,) the spread of each share in a complete standard
    freedom: Callable[[Any], Array]  # what is left with a count of interferents
    # (count, a guess, a loss that needs no more starts, one that is not worth them)
    solve: Callable[[Any, Any, Array, Array], Outcome]

    def choose(self, most: int, auto: bool, guess: Any = None) -> Choice:
        deviations = jnp.full(most + 1, jnp.nan, self.size.dtype)
        if auto and most:
            # The fit without interferents runs in the loop too, so that `solve` compiles once.
            attempt, zero, yes = jax.jit(self._attempt), jnp.zeros((), int), jnp.asarray(True)
            none = jax.tree.map(jnp.zeros_like, attempt.eval_shape(zero, guess, yes))
            none = none._replace(number=zero - 1, outcome=none.outcome._replace(guess=guess))
            chosen, _, deviations = lax.while_loop(
                lambda search: search.growing | search.chosen.outcome.rough,
                lambda search: self._deepen(search, attempt, most),
                _Search(none, yes, deviations),
            )
        else:
            for count in sorted({0, most}):
                chosen = self._attempt(count, guess, True)
                guess, deviations = chosen.outcome.guess, deviations.at[count].set(chosen.deviation)
        excess = ratio(chosen.deviation, self.noise.residual_limit(self.size))
        if auto:
            left_over = ratio(chosen.structure, self.noise.misfit_limit(self.size))
            excess = jnp.maximum(excess, (chosen.number == most) * left_over)
        status = first_of(
            (self.freedom(chosen.number) < 0, Status.UNDETERMINED),
            (excess > 1, Status.UNEXPLAINED),
            (chosen.ambiguous, Status.AMBIGUOUS),
            (~chosen.outcome.converged, Status.MAX_ITER),
        )
        evidence = Evidence(residual=excess, reach=chosen.reach, dip=jnp.zeros_like(excess))
        return Choice(trial=chosen, deviations=deviations, status=status, evidence=evidence)

    def _at_noise(self, count: Array) -> Array:
        return self.noise.most_in(jnp.maximum(self.freedom(count), 1))

    def _term_limit(self, deviation: Array, outcome: Outcome, size: Array) -> Array:
        leverage = outcome.leverage * jnp.minimum(ratio(self.size, outcome.size), 1) ** 2
        return self.noise.term_limit(deviation, size, leverage)

    def _judge(self, count: Array, outcome: Outcome) -> Trial:
        noise, loss = self.noise, outcome.loss
        if loss is None:
            loss = jnp.sum(outcome.residual**2)
        deviation = jnp.sqrt(ratio(loss, jnp.maximum(self.freedom(count), 0)))
        white = (loss <= self._at_noise(count)) & (noise.misfit <= noise.rounding)
        energy = ~white * lax.cond(
            anywhere(~white), lambda: leading_energy(outcome.residual), lambda: 0 * loss
        )
        # A fit whose signals grow while the interferents cancel them must not excuse its residual.
        energy -= self._term_limit(deviation, outcome, jnp.minimum(outcome.size, self.size))
        term = jnp.sqrt(jnp.maximum(energy, 0))
        structured = energy + outcome.points_left_out * deviation**2 > noise.rounding**2
        if outcome.loss is not None:  # the search need not carry it
            outcome = outcome._replace(residual=0 * loss)
        # Structure may hide in the interferents' model, so the standards' misfit counts too.
        bias = jnp.maximum(jnp.where(count > 0, term, term / 2), noise.misfit / 3)
        return Trial(
            number=count,
            outcome=outcome,
            loss=loss,
            deviation=deviation,
            structure=term,
            structured=structured,
            bias=bias,
            open=noise.bias(jnp.where(count > 0, term, term / 2), self.size),
            reach=reach_of(outcome.spread, self.usual, deviation, bias),
            rival=jnp.zeros_like(outcome.spread),
        )

    def _attempt(self, count: Any, guess: Any, thorough: Any) -> Trial:
        enough = jnp.where(count == 0, jnp.inf, self._at_noise(count))
        not_worth_starts = jnp.where(
            thorough, jnp.inf, enough + self.noise.misfit_limit(self.size) ** 2
        )
        return self._judge(jnp.asarray(count), self.solve(count, guess, enough, not_worth_starts))

    def _can_grow(self, trial: Trial, most: int) -> Array:
        room = (trial.number < most) & (self.freedom(trial.number + 1) > 0)
        noisy = (trial.loss > self._at_noise(trial.number)) & trial.structured
        if (floor := trial.outcome.floor) is not None:
            least_gain = self.noise.misfit_limit(jnp.zeros_like(floor)) ** 2
            may_surely_fall = trial.loss > thresholds.SURE_FALL**2 * floor
            room &= (trial.loss - floor > least_gain) | may_surely_fall
        return room & noisy

    def _deepen(self, search: _Search, attempt: Callable[..., Trial], most: int) -> _Search:
        """Try one more interferent. A count that was only roughed out is redone if it is final."""
        last, again = search.chosen, ~search.growing
        # Under `vmap` a sample that has ended runs on with the others, so it asks for no work.
        count = (last.number + search.growing) * (search.growing | last.outcome.rough)
        trial = attempt(count, last.outcome.guess, again)
        fall = (
            last.loss
            - trial.loss
            - self._term_limit(trial.deviation, trial.outcome, trial.outcome.size)
        )
        limit = self.noise.misfit_limit(trial.outcome.size)
        # A large change of result for a small gain is a second minimum, which no Hessian shows.
        jump = jnp.abs(trial.outcome.shares - last.outcome.shares)
        # A major analyte must not set the scale for a minor one.
        size = jnp.minimum(trial.outcome.size, ratio(thresholds.MAJOR, self.usual))
        credible = jnp.maximum(limit, thresholds.CREDIBLE * size)
        second_minimum = (
            ~again & (trial.number > 0) & ((jump * credible) ** 2 > thresholds.AMBIGUOUS**2 * fall)
        )
        # A term that passes the standards' misfit, if not by the margin, may yet be a compound.
        nearly = (fall > (limit / thresholds.SHAPE_MARGIN) ** 2) & ~trial.ambiguous
        rival = jnp.where(nearly & ~trial.outcome.rough, jump, 0)
        trial = trial._replace(reach=jnp.where(second_minimum, jnp.inf, trial.reach))
        # A term that mimics an analyte is more likely its misfit, so it must gain more.
        falls = fall > (jnp.where(trial.ambiguous & ~last.ambiguous, 2, 1) * limit) ** 2
        # A vast fall counts however badly the standards fit.
        falls |= trial.deviation < last.deviation / thresholds.SURE_FALL
        falls |= trial.number == 0
        short = last._replace(rival=rival, reach=jnp.maximum(last.reach, rival))
        chosen = either(falls | again, trial._replace(rival=again * last.rival), short)
        growing = falls & ~again & self._can_grow(chosen, most)
        return _Search(chosen, growing, search.deviations.at[trial.number].set(trial.deviation))
