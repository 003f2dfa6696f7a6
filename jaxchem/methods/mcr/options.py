"""The options of `MCR`, which its parts read."""

from typing import Any

from ...core import validation
from ...core.frozen import keyword, static
from ...core.method import Method
from ...resolve.constraints.linear import NonNegative
from ...resolve.constraints.penalties import Penalty
from ...resolve.constraints.rules import as_constraints


class MCROptions(Method):
    components: int | None = static(default=None)
    correlation: bool = static(default=True, kw_only=True)
    species: Any = static(default=1, kw_only=True)
    unimodal: bool = static(default=False, kw_only=True)
    time_axis: int = static(default=0, kw_only=True)
    on_concentrations: Any = keyword(default=(NonNegative(),))
    on_spectra: Any = keyword(default=None)
    max_iter: int = static(default=10_000, kw_only=True)

    facts = ("batch", "pure", "present")
    _additive = True

    def __post_init__(self) -> None:
        if self.components is not None:
            self._set(components=validation.count(self.components, "components"))
        validation.count(self.max_iter, "max_iter")
        if self.time_axis not in (0, 1):
            raise ValueError(f"time_axis must be 0 or 1, not {self.time_axis!r}")
        self._set(species=validation.counts(self.species, "species"))
        self._set(on_concentrations=as_constraints(self.on_concentrations, "on_concentrations"))
        if self.on_spectra is not None:
            self._set(on_spectra=as_constraints(self.on_spectra, "on_spectra"))
        for constraint in (*self.on_concentrations, *(self.on_spectra or ())):
            if isinstance(constraint, Penalty):
                raise ValueError(
                    f"MCR takes no penalty such as {type(constraint).__name__}, which would bias "
                    "the concentrations: penalties are for mcr_als and parafac"
                )
