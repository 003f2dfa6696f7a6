"""What every reader shares: limits on size, and errors that name the file."""

import importlib
import math
import os
import warnings
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

MOST_BYTES = 2**31
MOST_TEXT_BYTES = 2**28
MOST_CELLS = 2**28
MOST_LINES = 2**25
MOST_SAMPLES = 100_000
PathLike = str | os.PathLike[str]


class FileError(ValueError):
    """A file that cannot be read. The message is one line that begins with the place."""

    def __init__(self, place: object, cause: str) -> None:
        super().__init__(" ".join(f"{place}: {cause}".split()))


def first_bytes(path: Path) -> bytes:
    """The beginning of a file that exists, and is neither empty nor too large."""
    if not path.is_file():
        cause = "is a folder, not a file" if path.is_dir() else "there is no such file"
        raise FileError(path, cause)
    require_size(path, path.stat().st_size, MOST_BYTES)
    with path.open("rb") as file:
        start = file.read(2048)
    if not start:
        raise FileError(path, "the file is empty")
    if start.startswith(b"version https://git-lfs."):
        raise FileError(path, "it is a Git LFS pointer, not the data: run `git lfs pull`")
    return start


def warn_unused(path: Path, option: str, why: str) -> None:
    """It is no error, since one set of options may serve files of several formats."""
    warnings.warn(f"{path}: the option {option} has no effect, as {why}", stacklevel=2)


def require_size(path: Path, size: int, limit: int) -> None:
    if size > limit:
        raise FileError(path, f"it holds {size >> 20:,} MiB, over the limit of {limit >> 20:,}")


def require_cells(path: object, shape: Sequence[int]) -> None:
    if (cells := math.prod(shape)) > MOST_CELLS:
        raise FileError(path, f"it holds {cells:,} values, over the limit of {MOST_CELLS:,}")


class MemoryBudget:
    """The limits, for a file of many arrays that each keep within them."""

    def __init__(self, path: Path) -> None:
        self._path, self._cells, self._bytes = path, 0, 0

    def unpack(self, size: int) -> None:
        self._bytes += size
        require_size(self._path, self._bytes, MOST_BYTES)

    def spend(self, shape: Sequence[int], chunk: Sequence[int] | None = None) -> None:
        """HDF5 unpacks a whole `chunk` to give any part of it."""
        require_cells(self._path, chunk or ())
        self._cells += math.prod(map(abs, shape))
        require_cells(self._path, [self._cells])


def members(path: Path, limit: int = MOST_BYTES) -> list[str]:
    """The names in a zip archive that is within the limit once unpacked."""
    with damaged(path, "zip archive"), zipfile.ZipFile(path) as archive:
        require_size(path, sum(member.file_size for member in archive.infolist()), limit)
        return archive.namelist()


@contextmanager
def damaged(path: Path, kind: str) -> Iterator[None]:
    """Libraries meet a broken file with errors of every kind."""
    try:
        yield
    except (FileError, PermissionError, MemoryError, Warning):
        raise
    except Exception as error:
        detail = str(error)[:120] or type(error).__name__
        raise FileError(path, f"this {kind} is damaged or cut short ({detail})") from error


def library(path: Path, module: str, kind: str) -> ModuleType:
    """A reader that comes with the `instruments` extra."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise FileError(path, f'to read {kind} files: pip install "jaxchem[instruments]"') from None


def chosen(path: Path, sizes: Mapping[str, int], variable: str | None) -> str:
    """The variable asked for; else one named X, or ten times as large as any other."""
    if not sizes:
        raise FileError(path, "it holds no numbers")
    listed = ", ".join(list(sizes)[:30])
    if variable is not None:
        if variable not in sizes:
            raise FileError(path, f"it has no variable {variable!r}, only {listed}")
        return variable
    largest, *others = sorted(sizes, key=sizes.__getitem__, reverse=True)
    if "X" not in sizes and others and sizes[largest] < 10 * sizes[others[0]]:
        raise FileError(path, f"name the variable to read, one of {listed}")
    return "X" if "X" in sizes else largest
