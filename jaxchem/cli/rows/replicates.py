"""Rows of a sheet that share a name are replicates of one sample."""

import numpy as np

from .records import ReplicateSummary, ResultRecord


def with_means(records: list[ResultRecord]) -> list[ResultRecord]:
    """After each set of replicates comes their mean, whose role is "mean"."""
    sets: dict[tuple[str, ...], list[ResultRecord]] = {}
    for record in records:
        if record.status != "NOT_READ" and not record.dropped:
            key = record.sample, record.role, record.analyte, str(record.nominal)  # NaN is not NaN
            sets.setdefault(key, []).append(record)
    analytes = len({record.analyte for record in records})
    means = {id(own[-1]): _mean(own) for own in sets.values() if len(own) > 1}
    listed = []
    for first in range(0, len(records), analytes):
        of_sample = records[first : first + analytes]
        listed += of_sample + [means[id(record)] for record in of_sample if id(record) in means]
    return listed


def _mean(replicates: list[ResultRecord]) -> ResultRecord:
    """Only the error that their scatter shows averages out. The calibration's is in them all."""

    def mean(name: str) -> float:
        return float(np.mean([getattr(record, name) for record in replicates]))

    first, count = replicates[0], len(replicates)
    scatter = float(np.var([record.concentration for record in replicates], ddof=1))
    shared = np.maximum(np.mean([record.std**2 for record in replicates]) - scatter, 0)
    flags = [record.status for record in replicates if record.flagged]
    return ResultRecord(
        sample=first.sample,
        role="mean",
        analyte=first.analyte,
        nominal=mean("nominal"),
        concentration=mean("concentration"),
        std=float(np.sqrt(shared + scatter / count)),
        lod=mean("lod"),
        loq=mean("loq"),
        sensitivity=mean("sensitivity"),
        analytical_sensitivity=mean("analytical_sensitivity"),
        selectivity=mean("selectivity"),
        interferents=max(record.interferents for record in replicates),
        residual=mean("residual"),
        status=flags[0] if flags else "CONVERGED",
        replicates=ReplicateSummary(count, scatter**0.5, len(flags)),
    )
