"""A file's bytes as text."""

import codecs
import io
import re
import warnings
from pathlib import Path

from .. import source
from ..source import FileError

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_HEADER = 8192  # characters, in which a name may be padded with NUL


def decoded(path: Path, encoding: str | None) -> str:
    """Each line ends in a line feed alone."""
    source.require_size(path, path.stat().st_size, source.MOST_TEXT_BYTES)
    raw, guessed = path.read_bytes(), encoding is None
    if encoding is None:
        encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
        zeros = [raw[i:2000:2].count(0) for i in (0, 1)]
        if encoding == "utf-8" and max(zeros) > len(raw[:2000]) / 4 > 4 * min(zeros):
            encoding = "utf-16-be" if zeros[0] > zeros[1] else "utf-16-le"
    try:
        text, note = raw.decode(encoding), None
    except LookupError:
        raise ValueError(f"there is no encoding named {encoding!r}") from None
    except UnicodeError as error:
        if not guessed or encoding != "utf-8":
            raise FileError(path, f"it is cut short, or not in {encoding} ({error})") from None
        text = raw.decode("cp1252", errors="replace")
        note = (
            f"{path} is not UTF-8, and was read as Windows-1252: set encoding if names look wrong"
        )
    del raw
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text[:_HEADER]:
        lines = text[:_HEADER].split("\n")
        lines[:-1] = map(_unpadded, lines[:-1])
        text = "\n".join(lines) + text[_HEADER:]
    if any(chr(code) in text for code in range(9)):
        raise FileError(path, "it is neither text nor in a format that jaxchem reads")
    if note:
        warnings.warn(note, stacklevel=2)
    if "\r\r\n" in text[:_HEADER]:  # line ends that Windows translated twice
        text = text.replace("\r\r\n", "\n")
    return io.IncrementalNewlineDecoder(None, translate=True).decode(text, final=True)


def _unpadded(line: str) -> str:
    """Only a line of words: NUL after a number is a hole in the data."""
    return line.rstrip("\0\r") if re.search("[A-Za-z]{2}", line) else line
