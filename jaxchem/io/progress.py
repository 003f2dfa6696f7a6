"""Progress, on the error stream."""

from __future__ import annotations

import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from tqdm import tqdm

T = TypeVar("T")
_TICK = 0.2  # seconds
_stages: list[str] = []


def bar(total: int, unit: str, shown: bool | None, done: int = 0) -> tqdm:
    """With `shown=None` it shows in a terminal or a notebook, and not in a log."""
    from tqdm import tqdm

    shown = (sys.stderr.isatty() or "ipykernel" in sys.modules) if shown is None else shown
    return tqdm(total=total, initial=done, unit=f" {unit}", disable=not shown, leave=False)


def counted(items: Sequence[T], unit: str) -> Iterator[T]:
    with bar(len(items), unit, None) as meter:
        for item in items:
            yield item
            meter.update()


@contextmanager
def stage(doing: str) -> Iterator[None]:
    """Say what is going on, while a `status_line` shows. Stages nest."""
    _stages.append(doing)
    try:
        yield
    finally:
        _stages.remove(doing)


@contextmanager
def status_line() -> Iterator[None]:
    """In a terminal, a line with the current stages and a clock. It leaves no trace."""
    if not sys.stderr.isatty():
        yield
        return
    from tqdm import tqdm

    def tick() -> None:
        while not ended.wait(_TICK):
            line.set_description_str(": ".join(_stages))

    with tqdm(bar_format="{elapsed} {desc}", leave=False) as line:
        ended, clock = threading.Event(), threading.Thread(target=tick, daemon=True)
        clock.start()
        try:
            yield
        finally:
            ended.set()
            clock.join()


def say(text: str) -> None:
    """A line that stays, above any progress."""
    from tqdm import tqdm

    tqdm.write(text, file=sys.stderr)
