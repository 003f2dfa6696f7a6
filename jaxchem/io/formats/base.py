"""What a format is."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from ..measurement import Measurement
from ..tables.decoding import decoded

HDF5 = b"\x89HDF\r\n\x1a\n"
ZIP = b"PK\x03\x04"


@dataclass(frozen=True)
class File:
    """A file to read, and the options of `io.read`."""

    path: Path
    start: bytes  # its first bytes
    variable: str | None
    decimal: str | None
    encoding: str | None
    axes: tuple[bool, bool] | None

    @cached_property
    def text(self) -> str:
        return decoded(self.path, self.encoding)


class Sign(IntEnum):
    """What a format is told by. Formats are asked in this order."""

    SIGNATURE = 0
    LIKELY_BYTES = 1
    TEXT = 2
    NOTHING = 3


class Format(NamedTuple):
    name: str
    recognises: Callable[[File], bool]
    read: Callable[[File], Measurement]
    sign: Sign = Sign.SIGNATURE
    suffixes: tuple[str, ...] = ()  # a file that ends so, and is not recognised, is refused
    options: tuple[str, ...] = ("variable",)  # that apply; to text, decimal and encoding do too
