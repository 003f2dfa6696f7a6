"""The text that openfluor.org compares with published PARAFAC models of fluorescence."""

import datetime

import numpy as np

from ..core import VERSION

_FIELDS = (
    *("name", "creator", "email", "doi", "reference", "unit", "toolbox", "date", "fluorometer"),
    *("nSample", "constraints", "validation", "methods", "preprocess", "sources", "ecozones"),
    "description",
)
Loadings = tuple[np.ndarray, np.ndarray]  # wavelengths, and (wavelengths, components)


def as_openfluor(excitation: Loadings, emission: Loadings, **known: object) -> bytes:
    """The fields that are not `known` are left for the author to fill in."""
    known |= {"toolbox": f"jaxchem {VERSION}", "date": datetime.date.today()}
    lines = ["#", "# Fluorescence Model", "#"]
    lines += [f"{field}\t{' '.join(str(known.get(field, '')).split())}" for field in _FIELDS]
    lines += ["#", "# Excitation/Emission (Ex, Em), wavelength (nm), component[n] (intensity)", "#"]
    for mode, (wavelengths, loadings) in ("Ex", excitation), ("Em", emission):
        for row in np.argsort(wavelengths):
            cells = (f"{loading:.8f}" for loading in loadings[row])
            lines.append("\t".join([mode, f"{wavelengths[row]:g}", *cells]))
    return "\n".join([*lines, ""]).encode()
