"""The command `sheet`."""

import os
import re
import shlex
from argparse import Namespace
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

from ...io.eems import aqualog_part
from ...io.progress import counted
from ...io.sheet import Reading
from ...io.source import FileError
from ...io.tables.columns import is_analyte
from ...io.writing import as_csv
from ..inputs import sheet_of_files
from ..output import Invocation, Printout, listed, paragraph, shown, write

# The first that a word of the name fits: "std blank" is a blank.
_ROLES = {
    "blank": r"blanks?|blk|blanco|blanc",
    "pure": r"pure",
    "test": r"tests?|val|validation|qc|checks?",
    "standard": r"stds?|standards?|cal|calib|calibrations?|calibrants?",
    "unknown": r"unknowns?|unk",
}
_MOST_SHOWN = 10  # causes for which files were left out


def sheet(options: Namespace, invocation: Invocation) -> Printout:
    folder, out = options.folder, options.out or options.folder / "sheet.csv"
    if not folder.is_dir():
        raise FileError(
            folder, "is a file, not a folder" if folder.exists() else "there is no such folder"
        )
    if os.path.lexists(out):  # a sheet holds typed work, so there is no --force
        raise ValueError(f"{out} exists, and a sheet is never replaced: choose another --out")
    if out.suffix.lower() != ".csv":
        raise ValueError(f"the draft is CSV, so --out must end in .csv, unlike {out}")
    for name in options.analytes:
        if (
            not is_analyte(name)
            or [a.casefold() for a in options.analytes].count(name.casefold()) > 1
        ):
            raise ValueError(
                f'"{name}" cannot head an analyte: it is repeated, or has another meaning'
            )
    how = Reading(options.variable, options.decimal, options.encoding)
    shapes, problems = {}, []
    for path in counted(list(_files(folder)), "files"):
        try:
            shapes[path] = _shape(path, how)
        except (FileError, OSError) as error:
            problems.append(shown(error))
    if not shapes:
        raise FileError(folder, "; ".join(["it holds no file that can be read", *problems[:1]]))
    corrections = _aqualog_corrections(shapes)
    sets = {aqualog_part(path)[0] for path in corrections}
    shapes = {p: s for p, s in shapes.items() if p in corrections or aqualog_part(p)[0] not in sets}
    further = ["blank", "absorbance"] * bool(corrections)
    usual, usual_count = Counter(shapes.values()).most_common(1)[0]
    stems = Counter(map(_stem, shapes))
    rows: list[list[str]] = []
    for path, shape in shapes.items():
        within = path.relative_to(folder)
        # Rows of one name would be averaged as replicates.
        name = _stem(path) if stems[_stem(path)] == 1 else within.as_posix()
        note = f"its shape is {shape}" * (shape != usual or 2 * usual_count <= len(shapes))
        others = corrections.get(path, [None] * len(further))
        files = [_cell(each, out) if each else "none" for each in (path, *others)]
        role = _role(within.with_stem(_stem(path)))
        rows.append([name, role, *[""] * len(options.analytes), *files, note])
    write({out: as_csv([["sample", "role", *options.analytes, "file", *further, "note"], *rows])})
    roles = [f"{count} {role}" for role, count in Counter(row[1] for row in rows).items()]
    columns = "" if options.analytes else "head a column for each analyte, "
    text = (
        f"Wrote {out}, with roles guessed from the names: {listed(roles, len(_ROLES))}. Check the "
        f"roles, {columns}and fill in the standards' concentrations. Then run"
    )
    errors = [f"left out: {problem}" for problem in problems[:_MOST_SHOWN]]
    errors += [f"left out {len(problems) - _MOST_SHOWN:,} more"] * (len(problems) > _MOST_SHOWN)
    command = shlex.join(["jaxchem", "quantify", str(out)])
    return Printout(f"{paragraph(text)}\n{command}", errors=errors)


def _stem(path: Path) -> str:
    sample, part = aqualog_part(path)
    return sample.name if part in ("PEM", "SEM") else path.stem


def _aqualog_corrections(paths: Iterable[Path]) -> dict[Path, list[Path | None]]:
    """For the matrix of each Aqualog sample, the files of its blank and its absorbance."""
    samples: dict[Path, dict[str, Path]] = {}
    for path in paths:
        sample, part = aqualog_part(path)
        samples.setdefault(sample, {})[part] = path
    return {
        matrix: [None if "PEM" in parts else parts.get("BEM"), parts.get("ABS")]
        for parts in samples.values()
        if (matrix := parts.get("PEM") or parts.get("SEM"))
    }


def _files(folder: Path) -> Iterator[Path]:
    """In the order that people count: "s2" before "s10". An Agilent .D folder is one file."""

    def order(path: Path) -> list[int | str]:
        parts = re.split(r"([0-9]+)", path.name.casefold())
        return [int(part) if index % 2 else part for index, part in enumerate(parts)]

    for path in sorted(folder.iterdir(), key=order):
        if path.name.startswith((".", "~$")):  # hidden, or a spreadsheet's lock
            continue
        if not path.is_dir() or path.suffix.lower() == ".d":
            yield path
        elif not path.is_symlink() and not (path / "report.html").exists():  # earlier results
            yield from _files(path)


def _shape(path: Path, how: Reading) -> tuple[int, ...]:
    if ";" in str(path):
        raise FileError(path, 'a sheet takes ";" to part two files: rename it')
    if path.suffix.lower() in (".csv", ".xlsx") and sheet_of_files(path, how) is not None:
        raise FileError(path, "it is a sheet itself")
    return how.read(path).values.shape


def _role(path: Path) -> str:
    """From the file's name, or else from the nearest folder's."""
    for name in path.stem, *reversed(path.parts[:-1]):
        spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=QC)", " ", name)  # "stdBlank", "QCmid"
        words = re.findall(r"[^\W\d_]+", spaced.casefold())
        for role, pattern in _ROLES.items():
            if any(re.fullmatch(pattern, word) for word in words):
                return role
    return "unknown"


def _cell(path: Path, out: Path) -> str:
    """The path from the sheet's folder, begun so that no spreadsheet takes it for a formula."""
    try:
        name = Path(os.path.relpath(path.parent.resolve() / path.name, out.parent.resolve()))
    except ValueError:  # on another drive
        return path.resolve().as_posix()
    return "./" * (not name.as_posix()[0].isalpha() and name.parts[0] != "..") + name.as_posix()
