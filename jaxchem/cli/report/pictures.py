"""A figure as the source of an `<img>`, within which a browser runs and fetches nothing."""

import base64
import io
import warnings
from typing import TYPE_CHECKING

from ..output import shown

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from matplotlib.text import Text


def as_source(figure: "Figure") -> str:
    """PNG, or SVG where Matplotlib's font lacks a letter, as of a name in Chinese.

    In SVG the text stays text, which the reader's browser sets in a font that has it.
    """
    from matplotlib import rc_context
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.text import Text

    canvas, image, texts = FigureCanvasAgg(figure), io.BytesIO(), figure.findobj(Text)
    for text in texts:  # XML has no way to write a control character
        text.set_text(shown(text.get_text()))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.tight_layout(pad=0.4)
        if all(map(_has_glyphs, texts)):
            kind = "png"
            canvas.print_png(image, metadata={"Software": None})  # `savefig` would draw it twice
        else:
            kind, unstamped = "svg+xml", dict.fromkeys(["Creator", "Date", "Format", "Type"])
            with rc_context({"svg.fonttype": "none", "svg.hashsalt": "the same for every run"}):
                figure.savefig(image, format="svg", metadata=unstamped)
    return f"data:image/{kind};base64,{base64.b64encode(image.getvalue()).decode()}"


def _has_glyphs(text: "Text") -> bool:
    from matplotlib.font_manager import findfont, get_font

    if text.get_text().isascii():
        return True
    font = get_font(findfont(text.get_fontproperties()))
    return all(font.get_char_index(ord(letter)) for letter in text.get_text())
