"""Fonts for names in scripts that matplotlib's own font lacks."""

import contextlib
import functools

from matplotlib import font_manager
from matplotlib.axes import Axes


@functools.cache
def _family_with(character: str) -> str | None:
    """An installed font that has a character; None if the default one does, or none does."""
    default = font_manager.findfont(font_manager.FontProperties())
    fonts = sorted(font_manager.fontManager.ttflist, key=lambda font: font.fname != default)
    for font in fonts:
        with contextlib.suppress(OSError, RuntimeError):
            is_real = "last resort" not in font.name.lower()  # that one draws a box for everything
            if is_real and font_manager.get_font(font.fname).get_char_index(ord(character)):
                return None if font.fname == default else font.name
    return None


def add_fallbacks(ax: Axes) -> None:
    for text in [
        ax.title,
        ax.xaxis.label,
        ax.yaxis.label,
        *ax.texts,
        *ax.xaxis.get_majorticklabels(),
    ]:
        needed = filter(None, (_family_with(c) for c in text.get_text() if not c.isascii()))
        text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *needed])))
