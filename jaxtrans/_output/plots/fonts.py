"""Fonts for names in scripts that a figure's own font lacks."""

import contextlib
import functools

from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.text import Text


def _has(path: str, character: str) -> bool:
    with contextlib.suppress(OSError, RuntimeError):
        return bool(font_manager.get_font(path).get_char_index(ord(character)))
    return False


@functools.lru_cache(4096)
def _family_with(character: str, style: font_manager.FontProperties, _fonts: int) -> str | None:
    """A family that has a character in this style. The number of fonts tells when one is added."""
    fonts = font_manager.fontManager.ttflist
    for font in sorted(fonts, key=lambda font: (font.name != "DejaVu Sans", font.name)):
        is_real = "last resort" not in font.name.lower()  # that one draws a box for everything
        if is_real and _has(font.fname, character):
            # Another face of the family may be the one that is drawn.
            wanted = style.copy()
            wanted.set_family(font.name)
            if _has(font_manager.findfont(wanted), character):
                return font.name
    return None


def add_fallbacks(ax: Axes) -> None:
    """Let every text of the axes borrow the characters that its font lacks."""
    ax.get_xticklabels(), ax.get_yticklabels()  # ticks have no text until it is asked for
    for text in ax.findobj(Text):
        characters = [c for c in text.get_text() if not c.isascii()]
        if characters:
            style, fonts = text.get_fontproperties().copy(), len(font_manager.fontManager.ttflist)
            own = font_manager.findfont(style)
            needed = (_family_with(c, style, fonts) for c in characters if not _has(own, c))
            text.set_fontfamily(list(dict.fromkeys([*style.get_family(), *filter(None, needed)])))
