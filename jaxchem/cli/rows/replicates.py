"""Rows of a sheet that share a name are replicates of one sample."""

from typing import Any

import numpy as np

Record = dict[str, Any]


def with_means(records: list[Record]) -> list[Record]:
    """After each set of replicates comes their mean, whose role is "mean"."""
    sets: dict[tuple[str, ...], list[Record]] = {}
    for record in records:
        if record["status"] != "NOT_READ" and not record["note"].startswith("dropped"):
            key = tuple(str(record[name]) for name in ("sample", "role", "analyte", "nominal"))
            sets.setdefault(key, []).append(record)
    analytes = len({record["analyte"] for record in records})
    means = {id(own[-1]): _mean(own) for own in sets.values() if len(own) > 1}
    listed = []
    for first in range(0, len(records), analytes):
        of_sample = records[first : first + analytes]
        listed += of_sample + [means[id(record)] for record in of_sample if id(record) in means]
    return listed


def _mean(replicates: list[Record]) -> Record:
    """Only the error that their scatter shows averages out. The calibration's is in them all."""
    numbers = {
        name: float(np.mean([record[name] for record in replicates]))
        for name, value in replicates[0].items()
        if isinstance(value, float)
    }
    count = len(replicates)
    scatter = float(np.var([record["concentration"] for record in replicates], ddof=1))
    shared = np.maximum(np.mean([record["std"] ** 2 for record in replicates]) - scatter, 0)
    flags = [record["status"] for record in replicates if record["status"] != "CONVERGED"]
    note = f"mean of {count} replicates, whose deviation is {scatter**0.5:.2g}"
    return {
        **replicates[0],
        **numbers,
        "role": "mean",
        "std": float(np.sqrt(shared + scatter / count)),
        "interferents": max(record["interferents"] for record in replicates),
        "status": flags[0] if flags else "CONVERGED",
        "note": note + f"; {len(flags)} flagged" * bool(flags),
    }
