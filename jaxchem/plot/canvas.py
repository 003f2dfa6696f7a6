"""What all figures share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any
from unicodedata import east_asian_width

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_MOST_IN_LEGEND = 12
_LETTERS_ACROSS = 60
_LONGEST_NAME = 40  # in a legend


def width_of(text: str) -> int:
    """In Latin letters. One of Chinese, Japanese or Korean is as wide as two."""
    return sum(1 + (east_asian_width(letter) in "WF") for letter in text)


def _cut(name: str) -> str:
    if width_of(name) <= _LONGEST_NAME:
        return name
    name = name[:_LONGEST_NAME]
    while width_of(name) >= _LONGEST_NAME:
        name = name[:-1]
    return name + "…"


def canvas(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(figsize=(5, 3.6), layout="constrained").add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def titled(ax: Axes, x: str, y: str, title: str = "") -> Axes:
    """Names are plain text, whatever dollar signs they hold."""
    for setter, text in (ax.set_xlabel, x), (ax.set_ylabel, y), (ax.set_title, title):
        setter(text, parse_math=False)
    return ax


def legend(ax: Axes, handles: Sequence[Artist], names: Sequence[str], **place: Any) -> None:
    if 0 < len(names) <= _MOST_IN_LEGEND:
        dots = ["."] * len(names)
        texts = ax.legend(handles, dots, fontsize="small", framealpha=0.7, **place).get_texts()
        for text, name in zip(texts, names, strict=True):  # a leading "_" would hide an entry
            text.set(text=_cut(name), parse_math=False)


def lift_legend(ax: Axes) -> None:
    """Above the data, where it hides none, if it fits into a few lines."""
    if (old := ax.get_legend()) is None:
        return
    names = [text.get_text() for text in old.get_texts()]
    columns = max(_LETTERS_ACROSS // (max(map(width_of, names)) + 6), 1)
    if len(names) <= 4 * columns:
        place = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0.3}
        tight = {"handlelength": 1.2, "columnspacing": 1, "labelspacing": 0.2, "frameon": False}
        legend(ax, list(filter(None, old.legend_handles)), names, ncols=columns, **place, **tight)


def name_point(ax: Axes, name: str, x: float, y: float) -> None:
    """On the side that has more room."""
    right = x < sum(ax.get_xlim()) / 2
    ax.annotate(
        name,
        (x, y),
        ha="left" if right else "right",
        va="center",
        parse_math=False,
        xytext=(8 if right else -8, 0),
        textcoords="offset points",
    )


def names_or(given: Sequence[str] | None, count: int, word: str) -> list[str]:
    if given is None or not len(given):
        return [f"{word} {index + 1}" for index in range(count)]
    if len(given) != count:
        raise ValueError(f"names has {len(given)} entries for {count} {word}s")
    return list(map(str, given))
