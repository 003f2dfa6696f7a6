"""Writing tables that a spreadsheet opens as they are."""

import csv
import io
import math
from collections.abc import Iterable, Sequence

import numpy as np


def _cell(value: object) -> object:
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float):
        return "" if math.isnan(value) else repr(value)
    # A spreadsheet would run these as formulas. The apostrophe is its own mark for text.
    is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_formula else value


def as_csv(rows: Iterable[Sequence[object]]) -> bytes:
    """UTF-8, with the mark that Excel needs only if some letter does."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_cell, row) for row in rows)
    content = text.getvalue()
    return content.encode("utf-8" if content.isascii() else "utf-8-sig")
