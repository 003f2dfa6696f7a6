"""The shapes in the solvers' annotations are those of their arrays.

The checks are put in as jaxchem is imported, so this file runs as a program. It only traces.
"""

import functools
import inspect
import subprocess
import sys
import types
import typing

import jaxtyping

CHECKED = set()


def holds(value, annotation):
    """Only shaped arrays are judged, also within unions, tuples and sequences."""
    origin, parts = typing.get_origin(annotation), typing.get_args(annotation)
    if origin in (typing.Union, types.UnionType):
        return any(holds(value, part) for part in parts)
    if origin is tuple and ... not in parts:
        return all(holds(*pair) for pair in zip(value, parts, strict=True))
    if origin in (tuple, list, typing.get_origin(typing.Sequence)):
        return all(holds(item, parts[0]) for item in value)
    if annotation is type(None):
        return value is None
    if not (inspect.isclass(annotation) and issubclass(annotation, jaxtyping.AbstractArray)):
        return True
    return hasattr(value, "shape") and isinstance(value, any_array(annotation))


@functools.cache
def any_array(annotation):
    return annotation.dtype[typing.Any, annotation.dim_str]


def shapes_of(function):
    annotations = getattr(function, "__annotations__", {})
    shaped = {name: kind for name, kind in annotations.items() if "Array, '" in repr(kind)}

    def check(values):
        for name, value in values.items():
            if name in shaped:
                CHECKED.add((function.__module__, function.__qualname__))
                assert holds(value, shaped[name]), f"{function.__qualname__}: {name} is {value}"

    @functools.wraps(function)
    def checked(*arguments, **named):
        check(inspect.signature(function).bind(*arguments, **named).arguments)
        check({"return": (result := function(*arguments, **named))})
        return result

    return checked


def trace_the_solvers():
    with jaxtyping.install_import_hook(["jaxchem", "jaxchem_kernels"], "__main__.shapes_of"):
        import jaxchem as jc
    import jax
    import numpy as np

    def calibrated(method, X, Y):
        return jc.predict(jc.calibrate(method, X, Y), X[:3])

    def trace(function, *shapes):
        jax.eval_shape(function, *(jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes))

    trace(functools.partial(calibrated, jc.BLLS()), (7, 31, 13), (7, 2))
    trace(functools.partial(calibrated, jc.UPLS()), (7, 13), (7, 2))
    trace(jc.solvers.rbl, (2, 5, 6, 7), (5, 6, 7))
    trace(jc.solvers.nnls, (20, 7), (20, 3))
    trace(jc.solvers.als_step, (9, 8), (3, 8))
    trace(lambda data: jc.mcr_als(data, 3, on_concentrations=jc.Unimodal()), (9, 8))
    trace(lambda data: jc.solvers.gauss_newton(lambda x, y: x * y - 1, 1.0, data), (4,))
    print(len(CHECKED))


def test_the_annotated_shapes_hold():
    assert int(subprocess.check_output([sys.executable, __file__])) > 60


if __name__ == "__main__":
    trace_the_solvers()
