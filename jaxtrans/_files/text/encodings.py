"""From bytes in any encoding to text: blocks of whole lines, or the fields of a binary file."""

import codecs
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import IO, TypeVar, cast

import pandas as pd

from jaxtrans._errors import InputError
from jaxtrans._files.reading import DataFile, Labels, clean_name

_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_PAGES = (1252, 1250, 1251, 1253, 1254, 1257, 1255, 1256, 874, 932, 936, 949, 950)
_HEAD_BYTES, BLOCK_BYTES = 2**20, 2**21
_Value = TypeVar("_Value", bound=float | str)


def _decode(head: bytes, encoding: str, errors: str = "replace") -> str:
    """The head may end in the middle of a character."""
    return codecs.getincrementaldecoder(encoding)(errors).decode(head)


def _known(encoding: str) -> str:
    try:
        "a".encode(encoding).decode(encoding, "replace")
        return codecs.lookup(encoding).name.replace("utf-8-sig", "utf-8")
    except (LookupError, ValueError) as error:
        raise InputError(f"Unknown --encoding {encoding!r}. Try utf-8 or cp1252.") from error


def _guess(head: bytes, hints: list[str]) -> str:
    """UTF-8 unless it is mostly invalid, or else the code page in which most `hints` appear."""
    if head.isascii():
        return "utf-8"
    text = _decode(head, "utf-8")
    invalid = text.count("\ufffd") - head.count("\ufffd".encode())
    valid = len(text) - len(text.encode("ascii", "ignore")) - invalid
    if not invalid:
        return "utf-8"

    def merit(encoding: str) -> tuple[int, bool]:
        start = clean_name(_decode(head[: 2**16], encoding))
        fits = valid > invalid if encoding == "utf-8" else "\ufffd" not in start
        return sum(name in start for name in hints), fits

    return max(["utf-8", *(f"cp{page}" for page in _PAGES)], key=merit)


def encoding_of(file: DataFile, stream: IO[bytes]) -> str:
    given, head = file.dialect.encoding, stream.read(_HEAD_BYTES)
    stream.seek(0)
    marked, start = [name for mark, name in _BYTE_ORDER_MARKS if head.startswith(mark)], head[:4096]
    wide = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    if given or marked:
        encoding = _known(given or marked[0])
    elif 0 in start.split(b"\n")[0] and re.search("[\r\n]", _decode(head, wide)):
        encoding = wide
    else:
        encoding = _guess(head, file.request.hints)
    if re.search("[\0-\x08]", re.split("[\r\n]", _decode(start, encoding))[0].replace("\1", "")):
        raise InputError(
            f"{file.path} is not text in a known encoding, nor xlsx, Parquet, Stata, SPSS or SAS. "
            "If it is text, name its encoding with --encoding."
        )
    if encoding.startswith("cp") and not given:
        _note_guess(file, encoding)
    return encoding


def _note_guess(file: DataFile, encoding: str) -> None:
    file.note(f"Read {file.path} as {encoding}. If names look wrong, set --encoding.")


class Recoder:
    """Decodes the text of a binary file anew, after its library has read the bytes as Latin-1."""

    def __init__(self, file: DataFile) -> None:
        self._file = file
        self._given = _known(file.dialect.encoding) if file.dialect.encoding else None
        self._encoding, self._seen = self._given or "utf-8", b""

    def names(self, stored: list[str]) -> list[str]:
        self._look_at(stored)
        return [_decode(name.encode("latin-1"), self._encoding) for name in stored]

    def table(self, frame: pd.DataFrame, labels: list[Labels]) -> tuple[pd.DataFrame, list[Labels]]:
        """The columns in use, and the value labels of each."""
        columns = (frame.iloc[:, k] for k in range(frame.shape[1]))
        texts = {k: c.dropna().unique() for k, c in enumerate(columns) if c.dtype.kind not in "fiu"}
        self._look_at(itertools.chain(*texts.values(), *(found.values() for found in labels)))
        if self._given is None and self._encoding != "utf-8":
            _note_guess(self._file, self._encoding)
        labels = list(labels)
        for k, name in enumerate(frame.columns):
            try:
                labels[k] = {self.value(code): self.value(text) for code, text in labels[k].items()}
                anew = {text: self.value(text) for text in texts.get(k, ())}
            except UnicodeDecodeError as error:
                raise InputError(
                    f"{name} has the text {error.object!r}, which is not {self._encoding}. Name "
                    f"the encoding of {self._file.path} with --encoding."
                ) from error
            if any(old != new for old, new in anew.items()):
                frame.isetitem(k, frame.iloc[:, k].map(anew))
        return frame, labels

    def value(self, value: _Value) -> _Value:
        if not isinstance(value, str) or not _is_latin1(value):
            return value
        raw = value.encode("latin-1")
        _decode(raw, self._encoding, "strict")  # allows only a last character that was cut short
        return cast(_Value, raw.decode(self._encoding, "replace"))

    def _look_at(self, texts: Iterable[str]) -> None:
        unclear = (text for text in texts if not text.isascii() and _is_latin1(text))
        self._seen += "".join(f"{text}\n" for text in unclear).encode("latin-1")[:_HEAD_BYTES]
        self._encoding = self._given or _guess(self._seen, self._file.request.hints)


def _is_latin1(text: str) -> bool:
    return text.isascii() or max(text) <= "\xff"


def _in_utf8(stream: IO[bytes], encoding: str) -> Iterator[bytes]:
    """Bytes that are invalid stay invalid, which matters only in a column that is used."""
    decoder = codecs.getincrementaldecoder(encoding)("surrogateescape")
    while chunk := stream.read(BLOCK_BYTES):
        yield (
            chunk if encoding == "utf-8" else decoder.decode(chunk).encode("utf-8", "surrogatepass")
        )


def with_newlines(block: bytes) -> bytes:
    """Every kind of line end as a line feed."""
    if b"\r" not in block:
        return block
    unix = block.replace(b"\r\n", b"\n")
    return re.sub(rb"\r+\n|\r", b"\n", block) if b"\r" in unix else unix


def blocks_of_lines(stream: IO[bytes], encoding: str) -> Iterator[bytes]:
    rest = b""
    for chunk in _in_utf8(stream, encoding):
        # A carriage return at the very end may be half of a line end.
        end = chunk.rfind(b"\n") + 1 or chunk.rstrip(b"\r").rfind(b"\r") + 1
        if end:
            yield b"".join([rest, memoryview(chunk)[:end]])
        rest = chunk[end:] if end else rest + chunk
    if rest := rest.rstrip(b"\x1a\0\r"):
        yield rest + b"\n"
