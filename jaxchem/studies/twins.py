"""How each simulated twin is analysed, for demonstrations and checks."""

from collections.abc import Callable
from typing import NamedTuple

from .. import preprocess as pp
from .. import simulate
from ..calibration.blls import BLLS
from ..calibration.mcr import MCR
from ..calibration.method import Method
from ..calibration.pls import UPLS
from ..calibration.titration import Titration


class Twin(NamedTuple):
    simulator: Callable[..., simulate.Experiment]
    about: str
    axes: tuple[str, ...]  # their titles
    method: Method
    preprocess: tuple[pp.Step, ...] = ()


def chromatogram_steps(rate: float = 100) -> tuple[pp.Step, ...]:
    align = pp.Align(max_shift=(0, round(rate / 4)))
    return pp.Fold(6, rate), pp.Baseline(), align, pp.Unfold(6, [(0, 210), (612, 864)])


_NM = "wavelength (nm)"
TWINS = {
    "biodiesel": Twin(
        simulate.biodiesel,
        "NIR spectra of biodiesel in diesel (% v/v), in two batches",
        (_NM,),
        MCR(2),
        (pp.Offset(), pp.MSC()),
    ),
    "antioxidant": Twin(
        simulate.antioxidant, "UV-visible spectra of biodiesel with an antioxidant", (_NM,), UPLS()
    ),
    "acids": Twin(
        simulate.acids,
        "infrared titrations of malic and tartaric acid (g/L)",
        ("pH step", "wavenumber (1/cm)"),
        Titration([[3.4, 5.1], [3.0, 4.3]]),
        (pp.SavitzkyGolay(11, 2, 2),),
    ),
    "drinks": Twin(
        simulate.drinks, "spectra of four dyes (mg/L) in a pH gradient", (_NM, "time (s)"), BLLS(2)
    ),
    "perfumes": Twin(
        simulate.perfumes,
        "GC×GC runs of an essential oil (% v/v)",
        ("time (s)",),
        MCR(),
        chromatogram_steps(),
    ),
    "oils": Twin(
        simulate.oils,
        "LC-fluorescence cubes of four pigments (µg/mL)",
        ("emission (nm)", "excitation (nm)", "time (min)"),
        UPLS(),
    ),
    "lc_dad": Twin(simulate.lc_dad, "LC-DAD runs whose peaks shift", ("time (s)", _NM), MCR(2)),
}
