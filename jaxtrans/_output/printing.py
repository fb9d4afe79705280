"""Text that can be printed on a stream of any encoding, such as a pipe on Windows."""

import locale
import re
import sys
from typing import Self

# The symbols of our own messages.
_SPELT = {
    "\u0302": "-hat",
    "θ": "theta",
    "Θ": "Theta",
    "Λ": "Lambda",
    "σ": "sigma",
    "ε": "epsilon",
    "²": "^2",
    "₀": "0",
    "₁": "1",
    "₂": "2",
    "−": "-",
    "–": "-",
    "…": "...",
    "≤": "<=",
    "≥": ">=",
    "≠": "!=",
}
_SYMBOL = re.compile("|".join(_SPELT))


def _output_encoding() -> str:
    return getattr(sys.stdout, "encoding", None) or "utf-8"


def _holds(encoding: str, text: str) -> bool:
    try:
        text.encode(encoding)
    except UnicodeError:
        return False
    return True


def printable(text: str) -> str:
    """Spell out the symbols that standard output, or a file opened with no encoding, lacks.

    Any other character that standard output lacks becomes its escape, so that names stay distinct.
    """
    output, files = _output_encoding(), locale.getpreferredencoding(False)

    def spelt(found: re.Match[str]) -> str:
        symbol = found[0]
        return symbol if _holds(output, symbol) and _holds(files, symbol) else _SPELT[symbol]

    return _SYMBOL.sub(spelt, text).encode(output, "backslashreplace").decode(output)


def spell(error: UnicodeError) -> tuple[str, int]:
    """The same, as the error handler of a stream."""
    if not isinstance(error, UnicodeEncodeError):
        raise error
    if found := _SYMBOL.match(error.object, error.start):
        return _SPELT[found[0]], found.end()
    return error.object[error.start].encode("ascii", "backslashreplace").decode(), error.start + 1


class Markup(str):
    """LaTeX or Markdown, which is printed in an ASCII form if standard output cannot hold it."""

    _in_ascii: str

    @classmethod
    def of(cls, text: str, in_ascii: str) -> Self:
        markup = cls(text)
        markup._in_ascii = in_ascii
        return markup

    def __str__(self) -> str:
        return super().__str__() if _holds(_output_encoding(), self) else self._in_ascii
