"""A file's bytes as text."""

import io
import re
import warnings
from pathlib import Path

from .. import source
from ..source import FileError

# With further code pages a detector takes "µM" or "°C" for Chinese or Cyrillic. charset-normalizer
# also misreads a tenth of small UTF-8 tables that have symbols such as λ or cm⁻¹; chardet does not.
_ENCODINGS = "ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"
_HEADER = 8192  # characters, in which a name may be padded with NUL
_WORD = re.compile("[A-Za-z]{2}")


def decoded(path: Path, encoding: str | None) -> str:
    """Each line ends in a line feed alone."""
    import chardet

    source.require_size(path, path.stat().st_size, source.MOST_TEXT_BYTES)
    raw, name = path.read_bytes(), encoding
    if name is None:  # a header that is padded with NUL gives no name
        found = chardet.detect(
            raw, max_bytes=len(raw) + 1, include_encodings=_ENCODINGS, compat_names=False
        )
        name = found["encoding"] or "cp1252"
    assumed = encoding is None and name == "cp1252" and not raw.isascii()
    try:
        text = raw.decode(name, "replace" if assumed else "strict")
    except LookupError:
        raise ValueError(f"there is no encoding named {name!r}") from None
    except UnicodeError as error:
        raise FileError(path, f"it is cut short, or not in {name} ({error})") from None
    del raw
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if text.endswith("\n\0"):  # the end of a string in C; more of them would be lost data
        text = text[:-1]
    if "\0" in text[:_HEADER]:
        lines = text[:_HEADER].split("\n")
        lines[:-1] = map(_unpadded, ["", *lines], lines[:-1], lines[1:])
        text = "\n".join(lines) + text[_HEADER:]
    if any(chr(code) in text for code in range(9)):
        raise _not_text(path, text)
    if assumed:
        note = "was read as Windows-1252: set encoding if names look wrong"
        warnings.warn(f"{path} {note}", stacklevel=2)
    if "\r\r\n" in text[:_HEADER]:  # line ends that Windows translated twice
        text = text.replace("\r\r\n", "\n")
    return io.IncrementalNewlineDecoder(None, translate=True).decode(text, final=True)


def _unpadded(before: str, line: str, after: str) -> str:
    """Only a line of words, or an empty one among them: NUL by a number is a hole in the data."""
    bare = line.rstrip("\0\r")
    among_words = not bare and _WORD.search(after) and not re.match(r"\s*-?\d", before)
    if among_words or not _WORD.search(line):
        return bare if among_words else line
    return re.sub(r"(?<=[A-Za-z)\]])\0+(?=[\t,;|\"])", "", bare)  # cells of a fixed width


def _not_text(path: Path, text: str) -> FileError:
    """Text with a hole in it is damaged, and not of another format."""
    start = text[:_HEADER].replace("\0", "")
    odd = len(re.findall(r"[\x01-\x08\x0e-\x1f\ufffd]", start))
    if odd > 1 + len(start) / 1000 or not re.search(r"\d.*[\r\n]", start):
        return FileError(path, "it is neither text nor in a format that jaxchem reads")
    at = min(at for code in range(9) if (at := text.find(chr(code))) >= 0)
    line = 1 + (text.count("\n", 0, at) or text.count("\r", 0, at))
    what = "a NUL byte" if text[at] == "\0" else f"the control character {ord(text[at])}"
    return FileError(f"{path}, line {line}", f"the text holds {what}: values may be lost there")
