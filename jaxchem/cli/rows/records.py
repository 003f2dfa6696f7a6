"""One result, as a line of concentrations.csv gives it and with the facts behind its note."""

from typing import NamedTuple

COLUMNS = (
    *("sample", "role", "analyte", "nominal", "concentration", "std", "lod", "loq", "sensitivity"),
    *("analytical_sensitivity", "selectivity", "interferents", "residual", "status", "note"),
)


class ReplicateSummary(NamedTuple):
    """Those that a mean is of."""

    number: int
    deviation: float
    flagged: int


class ResultRecord(NamedTuple):
    """One analyte in one sample. A number that is not known is NaN."""

    sample: str
    role: str
    analyte: str
    nominal: float
    concentration: float
    std: float
    lod: float
    loq: float
    sensitivity: float
    analytical_sensitivity: float
    selectivity: float
    interferents: int
    residual: float
    status: str
    reason: str = ""  # for a flag
    dropped: bool = False
    out_of_range: bool = False
    by_addition: bool = False
    saturated: int = 0  # cells that were left out
    replicates: ReplicateSummary | None = None

    @property
    def flagged(self) -> bool:
        return self.status != "CONVERGED"

    @property
    def below_lod(self) -> bool:
        return self.concentration < self.lod

    @property
    def is_extrapolated(self) -> bool:
        """Of a sound result that was detected."""
        sound = not (self.flagged or self.below_lod)
        return sound and self.out_of_range and self.role != "standard"

    @property
    def note(self) -> str:
        if self.replicates is not None:
            number, deviation, flagged = self.replicates
            note = f"mean of {number} replicates, whose deviation is {deviation:.2g}"
            return note + f"; {flagged} flagged" * bool(flagged)
        notes = {
            self.reason: bool(self.reason),
            "out of range": self.out_of_range,
            "below LOD": self.below_lod,
            "by standard addition": self.by_addition,
            f"{self.saturated} saturated cells left out": self.saturated,
        }
        return "; ".join(note for note, holds in notes.items() if holds)
