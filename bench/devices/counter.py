"""Loop steps and solver calls that one call executes, from counters threaded through its program.

They are those of the program as JAX writes it; the compiler may still unroll or drop some.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jaxchem_kernels import batching

_ONE_AT_A_TIME = {"qr", "geqrf", "geqp3", "householder_product", "ormqr"}
_SOLVERS = _ONE_AT_A_TIME | {"svd", "eigh", "cholesky", "lu", "triangular_solve"}
_COUNTED = _SOLVERS | {"while", "scan", "cond"}


class Counts(NamedTuple):
    open_steps: int = 0  # of loops that end on the data; on a GPU each waits for the host
    branches: int = 0  # taken on the data, which wait too
    fixed_steps: int = 0  # of loops of known length, which do not
    solver_calls: int = 0  # as CUDA makes them: a matrix at a time for QR, and SVD above 32 × 32


def count(function, *arguments, capacity=None):
    """The `Counts` of `jit(function)(*arguments)`, in an accelerator's batches or another's."""
    with batching.within(capacity or batching.Capacity()):
        program = jax.make_jaxpr(function)(*arguments)
    run = jax.jit(lambda *values: _run(program, values, _tally())[1])
    return Counts(*run(*jax.tree.leaves(arguments)).tolist())


def operations(jaxpr):
    """Every equation of a program and of the programs inside it."""
    pending, seen = [jaxpr], {jaxpr}
    while pending:
        for step in pending.pop().eqns:
            yield step
            new = set(core.jaxprs_in_params(step.params)) - seen
            seen |= new
            pending += new


def _tally(**counts):
    return np.array(Counts(**counts), np.int32)


def _run(program, arguments, tally):
    """The program's results, and `tally` with what it executed."""
    jaxpr = getattr(program, "jaxpr", program)
    values = dict(zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True))
    values |= zip(jaxpr.invars, arguments, strict=True)

    def read(variable):
        return variable.val if isinstance(variable, core.Literal) else values[variable]

    for step in jaxpr.eqns:
        found, tally = _step(step, list(map(read, step.invars)), tally)
        values |= zip(step.outvars, found, strict=True)
    return list(map(read, jaxpr.outvars)), tally


def _step(step, inputs, tally):
    name, parameters = step.primitive.name, step.params
    if name == "scan":
        return _scan(inputs, tally, step.outvars, **parameters)
    if name in _CONTROL:
        return _CONTROL[name](inputs, tally, **parameters)
    if name == "custom_linear_solve":
        sizes = parameters["const_lengths"]
        constants = inputs[sizes.matvec + sizes.vecmat :][: sizes.solve]
        return _run(parameters["jaxprs"].solve, constants + inputs[sum(sizes) :], tally)
    inner = list(core.jaxprs_in_params(parameters))
    if any(one.primitive.name in _COUNTED for jaxpr in inner for one in operations(jaxpr)):
        (called,) = (
            parameters[key] for key in ("jaxpr", "call_jaxpr", "call") if key in parameters
        )
        return _run(called, inputs, tally)
    if name in _SOLVERS:
        shape = inputs[0].shape
        serial = name in _ONE_AT_A_TIME or (name == "svd" and max(shape[-2:]) > 32)
        tally = tally + _tally(solver_calls=math.prod(shape[:-2]) if serial else 1)
    found = step.primitive.bind(*inputs, **step.primitive.get_bind_params(parameters))
    return found if step.primitive.multiple_results else [found], tally


def _while(inputs, tally, *, cond_jaxpr, body_jaxpr, cond_nconsts, body_nconsts):
    tested, rest = inputs[:cond_nconsts], inputs[cond_nconsts:]
    constants, start = rest[:body_nconsts], rest[body_nconsts:]

    def going(state):
        return core.jaxpr_as_fun(cond_jaxpr)(*tested, *state[0])[0]

    def step(state):
        found, tally = _run(body_jaxpr, constants + state[0], state[1] + _tally(open_steps=1))
        # Under `vmap` the condition is one for each sample, and those that ended stay as they are.
        return batching.either(going(state), found, state[0]), tally

    return lax.while_loop(lambda state: jnp.any(going(state)), step, (start, tally))


def _scan(inputs, tally, results, *, jaxpr, length, reverse, **_):
    # Releases of JAX name these counts differently. What is not stacked keeps its shape in a step.
    unstacked = sum(
        np.shape(x) == aval.shape for x, aval in zip(inputs, jaxpr.in_avals, strict=True)
    )
    num_carry = sum(
        x.aval.shape == aval.shape for x, aval in zip(results, jaxpr.out_avals, strict=True)
    )
    num_consts = unstacked - num_carry
    constants, rest = inputs[:num_consts], inputs[num_consts:]

    def step(state, slices):
        found, tally = _run(jaxpr, constants + state[0] + slices, state[1] + _tally(fixed_steps=1))
        return (found[:num_carry], tally), found[num_carry:]

    start, stacks = (rest[:num_carry], tally), rest[num_carry:]
    (last, tally), stacked = lax.scan(step, start, stacks, length=length, reverse=reverse)
    return last + stacked, tally


def _cond(inputs, tally, *, branches, branches_platforms=None):
    if branches_platforms is not None:  # chosen when compiling, and a GPU takes the default
        return _run(branches[-1], inputs[1:], tally)
    sides = [lambda *state, side=side: _run(side, *state) for side in branches]
    return lax.switch(inputs[0], sides, inputs[1:], tally + _tally(branches=1))


_CONTROL = {"while": _while, "cond": _cond}
