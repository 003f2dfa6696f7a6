"""From rival explanations of a sample to the error that they leave in its results.

A rival is a few more directions beside the fit. It gives two things: its log odds against the fit,
and how far it would move each result. By Bayesian model averaging,

    spread² = Σ_j odds_j · move_j² / (1 + Σ_j odds_j)

The spread joins `std`, and twice the spread joins the bound that decides `AMBIGUOUS`.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxchem_kernels.products import matmul, root
from jaxtyping import Float

from ...core import thresholds


class Rivals(NamedTuple):
    log_odds: Float[Array, "rivals"]
    moves: Float[Array, "rivals results"]  # the root mean square, in shares of the range


@jax.jit
def spread(rivals: Rivals) -> Float[Array, "results"]:
    """Zero unless the rivals together explain the sample about as well as the fit does."""
    highest = jnp.max(rivals.log_odds, initial=0)
    odds = jnp.exp(rivals.log_odds - highest)
    total, of_the_fit = jnp.sum(odds), jnp.exp(-highest)
    credible = total > thresholds.LEAST_ODDS * of_the_fit
    squares = jnp.where(odds[:, None] > 0, rivals.moves, 0) ** 2
    return jnp.where(credible, root(matmul(odds, squares) / (total + of_the_fit)), 0)


def equally_likely(log_odds: Array, moves: Array) -> Rivals:
    """Variants of one rival, which share its prior. They may lie along several axes."""
    return Rivals(log_odds.ravel() - math.log(log_odds.size), moves.reshape(log_odds.size, -1))
