"""What all figures share."""

from collections.abc import Sequence
from typing import Any

_MOST_IN_LEGEND = 12


def canvas(ax: Any) -> Any:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(figsize=(5, 3.6), layout="constrained").add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def titled(ax: Any, x: str, y: str, title: str = "") -> Any:
    """Names are plain text, whatever dollar signs they hold."""
    for setter, text in (ax.set_xlabel, x), (ax.set_ylabel, y), (ax.set_title, title):
        setter(text, parse_math=False)
    return ax


def legend(ax: Any, handles: Sequence[Any], names: Sequence[str]) -> None:
    if 0 < len(names) <= _MOST_IN_LEGEND:
        texts = ax.legend(handles, ["."] * len(names), fontsize="small", framealpha=0.7).get_texts()
        for text, name in zip(texts, names, strict=True):  # a leading "_" would hide an entry
            text.set(text=name if len(name) <= 40 else name[:39] + "…", parse_math=False)


def name_point(ax: Any, name: str, x: float, y: float) -> None:
    """On the side that has more room."""
    right = x < sum(ax.get_xlim()) / 2
    place = {"xytext": (8 if right else -8, 0), "textcoords": "offset points"}
    ax.annotate(
        name, (x, y), ha="left" if right else "right", va="center", parse_math=False, **place
    )


def names_or(given: Sequence[str] | None, count: int, word: str) -> list[str]:
    if given is None or not len(given):
        return [f"{word} {index + 1}" for index in range(count)]
    if len(given) != count:
        raise ValueError(f"names has {len(given)} entries for {count} {word}s")
    return list(map(str, given))
