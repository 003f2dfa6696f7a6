"""Every single result of a study, as one long table."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.method import Prediction
from .table import Table, column


class Results(NamedTuple):
    """Each ends in (samples, analytes)."""

    true: Array
    found: Array
    std: Array
    status: Array


COLUMNS = ("replicate", "sample", *Results._fields)


def results_of(prediction: Prediction, true: Array) -> Results:
    status = prediction.analyte_status
    return Results(
        true=true,
        found=prediction.concentrations,
        std=jnp.full(true.shape, jnp.nan) if prediction.std is None else prediction.std,
        status=jnp.broadcast_to(
            prediction.status[:, None] if status is None else status, true.shape
        ),
    )


def raw_table(
    conditions: Sequence[Mapping[str, Any]],
    chunks: Sequence[Sequence[Results]],
    methods: Sequence[str],
    analytes: Sequence[str],
) -> Table:
    """Each condition has its `chunks`, which are (replicates, methods, samples, analytes)."""
    parts = []
    for own in chunks:
        values = [np.concatenate(field).swapaxes(0, 1) for field in zip(*own, strict=True)]
        parts.append([part.ravel() for part in (*np.indices(values[0].shape), *values)])
    method, replicate, sample, analyte, *values = map(np.concatenate, zip(*parts, strict=True))
    sizes = [len(part[0]) for part in parts]
    return Table(
        {
            name: np.repeat(column([each[name] for each in conditions]), sizes)
            for name in conditions[0]
        },
        method=np.array(methods)[method],
        replicate=replicate,
        sample=sample,
        analyte=np.array(analytes)[analyte],
        **dict(zip(Results._fields, values, strict=True)),
    )
