"""The command line's arguments."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..core import VERSION
from ..studies.twins import TWINS
from . import laws
from .specs import METHODS

_EXIT_CODES = """exit codes: 0 all is well; 1 done, but a sample or a standard is flagged, or
could not be read; 2 stopped by a bad file or option."""


def _count(text: str) -> int | str:
    return text if text == "auto" else int(text)


def _reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading files").add_argument
    add("--variable", help="which to take from a file that holds several")
    add("--decimal", choices=[".", ","], metavar="MARK", help='"." or ",", where it is ambiguous')
    add("--encoding", help="of text that is not Unicode, such as cp1251")


def _writing(parser: argparse.ArgumentParser, default: str | None, what: str) -> None:
    add, shown = parser.add_argument_group("results").add_argument, f" (default: {default})"
    add("-o", "--out", type=Path, default=default, help=what + shown * bool(default))
    add("--force", action="store_true", help="replace earlier results")


def _method(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the method").add_argument
    add(
        "--method",
        help=f"one of {', '.join(cls.__name__ for cls in METHODS)}, with any options as in Python: "
        "'MCR(2, unimodal=True)' (default: one that suits the sheet)",
    )
    add("--components", type=int, help="in the standards (default: chosen from them)")
    add("--species", type=int, help="forms of each analyte, for blls and mcr")
    add("--pka", type=float, nargs="+", action="append", help="for titration; once an analyte")
    add("--reference-error", type=float, nargs="+", help="the deviation of the sheet's values")
    text = "the sheet's column of a compound that was added to every run, to correct the injection"
    add("--internal-standard", metavar="NAME", help=text)
    text = "calibrate again without the standards that the others contradict"
    add("--drop-outliers", action="store_true", help=text)
    _steps(add)


def _steps(add: Callable[..., argparse.Action]) -> None:
    text = "keep only this range of an axis, such as time=0.8:1.0 or nm=220:; may be repeated"
    add("--crop", action="append", default=[], metavar="AXIS=FROM:TO", help=text)
    text = "in order, such as SNV or 'SavitzkyGolay(11, 2, 1)'"
    add("--preprocess", action="append", default=[], metavar="STEP", help=f"one of several {text}")


def _interferents(parser: argparse.ArgumentParser) -> None:
    text = "how many compounds a sample holds that no standard did (default: auto)"
    parser.add_argument("--interferents", type=_count, default="auto", metavar="N", help=text)


def parser() -> argparse.ArgumentParser:
    about = "Multivariate curve resolution and multi-way calibration."
    program = argparse.ArgumentParser(prog="jaxchem", description=about, epilog=_EXIT_CODES)
    program.add_argument("--version", action="version", version=f"jaxchem {VERSION}")
    commands = program.add_subparsers(dest="command", required=True, metavar="COMMAND")
    sheet = "CSV or xlsx, a row a sample; `jaxchem sheet FOLDER` drafts one"
    folder = "a folder for the CSV files and report.html"

    def command(name: str, text: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=text, description=text, epilog=_EXIT_CODES)

    subparser = command(
        "quantify", "calibrate on a sheet's standards, and predict its other samples"
    )
    subparser.add_argument("sheet", type=Path, help=sheet)
    _interferents(subparser)
    _method(subparser)
    _reading(subparser)
    _writing(subparser, "results", folder)

    subparser = command("calibrate", "calibrate on a sheet's standards, and save the model")
    subparser.add_argument("sheet", type=Path, help=sheet)
    _method(subparser)
    _reading(subparser)
    _writing(subparser, "model.jcm", "the model's file")

    subparser = command("predict", "predict samples with a saved model")
    subparser.add_argument("model", type=Path, help="from `jaxchem calibrate` or jc.save")
    subparser.add_argument(
        "samples", type=Path, nargs="+", help="a sheet, or the samples' own files"
    )
    subparser.add_argument("--batch", help="of all these samples, if no sheet gives it")
    _interferents(subparser)
    _reading(subparser)
    _writing(subparser, "results", folder)

    subparser = command("resolve", "resolve mixtures into pure profiles, by MCR-ALS or PARAFAC(2)")
    subparser.add_argument(
        "files",
        type=Path,
        nargs="+",
        help="matrices that share channels, spectra, or a sheet that lists them",
    )
    subparser.add_argument(
        "--method", choices=["mcr", "parafac", "parafac2"], default="mcr", help="(default: mcr)"
    )
    subparser.add_argument("--components", type=int, help="(default: chosen from the data)")
    subparser.add_argument(
        "--unimodal", action="store_true", help="each concentration has one maximum"
    )
    subparser.add_argument(
        "--closure", type=float, metavar="TOTAL", help="concentrations add up to this"
    )
    subparser.add_argument("--signed", action="store_true", help="spectra may be negative")
    several: dict[str, Any] = {"action": "extend", "nargs": "+", "default": []}
    text = "the spectra of the first components, a file each, which are held"
    subparser.add_argument("--known", type=Path, metavar="FILE", help=text, **several)
    text = "estimates of the other components' spectra to start from, a file each"
    subparser.add_argument("--start", type=Path, metavar="FILE", help=text, **several)
    text = "components, counted from 1, that one of the matrices lacks, such as run2.csv=1,3"
    subparser.add_argument("--absent", metavar="FILE=NUMBERS", help=text, **several)
    text = "also write a parafac model of fluorescence as openfluor.txt"
    subparser.add_argument("--openfluor", action="store_true", help=text)
    _steps(subparser.add_argument)
    _reading(subparser)
    _writing(subparser, "results", folder)

    subparser = command("fit", "fit pKa values, binding constants or rates to spectra")
    subparser.add_argument("spectra", type=Path, help="a matrix of spectra, or one trace")
    text = "totals, pH or time, a row a spectrum (default: the spectra's own axis)"
    subparser.add_argument("table", type=Path, nargs="?", help=text)
    text = (
        "a further experiment with the same constants and spectra: its spectra, then any table, "
        "then any NAME=AMOUNT that differs from --initial; may be repeated"
    )
    subparser.add_argument(
        "--also", action="append", nargs="+", default=[], metavar=("SPECTRA", "MORE"), help=text
    )
    laws.add_options(subparser)
    _reading(subparser)
    _writing(subparser, "results", folder)

    subparser = command("sheet", "draft a sample sheet from a folder of files")
    subparser.add_argument("folder", type=Path, help="its subfolders are listed too")
    text = "the names of their columns (default: analyte)"
    subparser.add_argument("--analytes", nargs="+", default=["analyte"], metavar="NAME", help=text)
    text = "the sheet's file, which must not exist (default: FOLDER/sheet.csv)"
    subparser.add_argument("-o", "--out", type=Path, help=text)
    _reading(subparser)

    subparser = command("study", "compare methods on many simulated experiments")
    subparser.add_argument("twin", choices=TWINS)
    subparser.add_argument("--method", action="append", help="as for quantify; may be repeated")
    text = "a condition of the twin, such as noise=0.001,0.01; may be repeated"
    subparser.add_argument("--vary", action="append", default=[], metavar="NAME=VALUES", help=text)
    subparser.add_argument("--replicates", type=int, default=100, help="(default: 100)")
    subparser.add_argument("--seed", type=int, default=0, help="(default: 0)")
    subparser.add_argument(
        "--checkpoint", type=Path, help="a file to save progress in, and resume from"
    )
    _interferents(subparser)
    _writing(subparser, None, "a CSV file for the table")

    subparser = command("demo", "analyse a simulated twin of a paper's experiment")
    subparser.add_argument("twin", choices=TWINS, nargs="?", default="biodiesel")
    subparser.add_argument("--seed", type=int, default=0, help="(default: 0)")
    text = "only write its files and sheet, as a template"
    subparser.add_argument("--write", type=Path, metavar="FOLDER", help=text)
    _writing(subparser, None, folder)

    command("devices", "show the devices, and check every solver there against the CPU")
    return program
