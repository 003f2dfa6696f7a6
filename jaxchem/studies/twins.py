"""How each simulated twin is analysed, for demonstrations and checks."""

from collections.abc import Callable
from typing import NamedTuple

from .. import preprocess as pp
from .. import simulate
from ..core.method import Method
from ..methods.blls import BLLS
from ..methods.mcr.method import MCR
from ..methods.pls import UPLS
from ..methods.titration.method import Titration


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
        simulator=simulate.biodiesel,
        about="NIR spectra of biodiesel in diesel (% v/v), in two batches",
        axes=(_NM,),
        method=MCR(2),
        preprocess=(pp.Offset(), pp.MSC()),
    ),
    "antioxidant": Twin(
        simulator=simulate.antioxidant,
        about="UV-visible spectra of biodiesel with an antioxidant",
        axes=(_NM,),
        method=UPLS(),
    ),
    "acids": Twin(
        simulator=simulate.acids,
        about="infrared titrations of malic and tartaric acid (g/L)",
        axes=("pH step", "wavenumber (1/cm)"),
        method=Titration([[3.4, 5.1], [3.0, 4.3]]),
        preprocess=(pp.SavitzkyGolay(11, 2, 2),),
    ),
    "drinks": Twin(
        simulator=simulate.drinks,
        about="spectra of four dyes (mg/L) in a pH gradient",
        axes=(_NM, "time (s)"),
        method=BLLS(2),
    ),
    "perfumes": Twin(
        simulator=simulate.perfumes,
        about="GC×GC runs of an essential oil (% v/v)",
        axes=("time (s)",),
        method=MCR(),
        preprocess=chromatogram_steps(),
    ),
    "oils": Twin(
        simulator=simulate.oils,
        about="LC-fluorescence cubes of four pigments (µg/mL)",
        axes=("emission (nm)", "excitation (nm)", "time (min)"),
        method=UPLS(),
    ),
    "lc_dad": Twin(
        simulator=simulate.lc_dad,
        about="LC-DAD runs whose peaks shift",
        axes=("time (s)", _NM),
        method=MCR(2),
    ),
}
