"""The sizes in a MATLAB file of version 5, checked before SciPy allocates them."""

import io
import struct
import zlib
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from .. import source

_INT32, _MATRIX, _COMPRESSED = 5, 14, 15  # kinds of element
_SPARSE = 5  # a class of matrix


def require_limits(path: Path, stream: BinaryIO, order: str, budget: source.MemoryBudget) -> None:
    """Add up the sizes that the elements of version 5 declare, with those nested or compressed."""
    while len(tag := stream.read(8)) == 8:
        kind, size = struct.unpack(f"{order}II", tag)
        if kind == _COMPRESSED:
            inflated = _Inflated(stream.read(size), budget)
            require_limits(path, io.BufferedReader(inflated), order, budget)
        elif kind == _MATRIX and size:  # its parts follow as elements, the flags and shape first
            flags, _, second, length = struct.unpack(f"{order}8x4I", stream.read(24))
            if second == _INT32:
                sizes = stream.read(min(length + -length % 8, 1024))[:length]
                if flags & 0xFF != _SPARSE:
                    budget.spend(np.frombuffer(sizes, f"{order}i4").tolist())
            elif not second >> 16:  # an object has its name here
                _pass(stream, length)
        elif not kind >> 16:  # a small element lies in its tag
            source.require_size(path, size, source.MOST_BYTES)
            _pass(stream, size)


def _pass(stream: BinaryIO, size: int) -> None:
    size += -size % 8
    while size and (piece := stream.read(min(size, 2**20))):
        size -= len(piece)


class _Inflated(io.RawIOBase):
    """A zlib stream, a piece at a time."""

    def __init__(self, packed: bytes, budget: source.MemoryBudget) -> None:
        self._packed, self._inflater = io.BytesIO(packed), zlib.decompressobj()
        self._budget = budget

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while not self._inflater.eof:
            packed = self._inflater.unconsumed_tail or self._packed.read(2**16)
            piece = self._inflater.decompress(packed, len(buffer))
            if piece or not packed:
                self._budget.unpack(len(piece))
                buffer[: len(piece)] = piece
                return len(piece)
        return 0
