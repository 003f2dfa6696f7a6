"""Progress bars, on the error stream."""

import sys
from collections.abc import Iterator, Sequence
from typing import Any


def bar(total: int, unit: str, shown: bool | None, done: int = 0) -> Any:
    """With `shown=None` it shows in a terminal or a notebook, and not in a log."""
    from tqdm import tqdm

    shown = (sys.stderr.isatty() or "ipykernel" in sys.modules) if shown is None else shown
    return tqdm(total=total, initial=done, unit=f" {unit}", disable=not shown, leave=False)


def counted(items: Sequence[Any], unit: str) -> Iterator[Any]:
    with bar(len(items), unit, None) as meter:
        for item in items:
            yield item
            meter.update()
