"""From bytes to text, in the encoding that the user gives or that chardet finds."""

import codecs
import itertools
import re
from collections.abc import Iterable
from typing import TypeVar, cast

import pandas as pd

from jaxtrans._errors import InputError
from jaxtrans._files.reading import DataFile, Labels

SAMPLE_BYTES = 2**20
AS_BYTES = "ISO-8859-1"  # Latin-1, which has one character for each byte
_Value = TypeVar("_Value", bound=float | str)


def encoding_of(file: DataFile, sample: bytes) -> str:
    """Python's name for it. This is ascii if the sample does not tell."""
    if file.dialect.encoding:
        return _known(file.dialect.encoding)
    if _is_mostly_utf8(sample):
        return "ascii" if sample.isascii() else "utf-8"
    import chardet

    # chardet judges text by its language, and a table's long numbers would mislead it.
    words = re.sub(rb"\d\d+", b"", sample)
    found = chardet.detect(
        words,
        encoding_era=chardet.EncodingEra.MODERN_WEB,
        max_bytes=SAMPLE_BYTES,
        prefer_superset=True,
    )
    if found["encoding"] is None:
        raise InputError(
            f"{file.path} is not text in a known encoding, nor xlsx, Parquet, Stata, SPSS or SAS. "
            "If it is text, name its encoding with --encoding."
        )
    return _known(found["encoding"])


def _is_mostly_utf8(sample: bytes) -> bool:
    """A few damaged cells, which may be in no column in use, must not garble all the others."""
    if 2 * sample.rstrip(b"\0").count(0) > sample.count(b"\n"):
        return False  # as in every line of UTF-16
    letters = set() if sample.isascii() else set(re.findall(rb"[\x80-\xff]+", sample))
    damaged = sum("\ufffd" in each.decode("utf-8", "replace") for each in letters)
    return 2 * damaged <= len(letters)


def _known(encoding: str) -> str:
    try:
        "a".encode(encoding).decode(encoding, "replace")
        return codecs.lookup(encoding).name
    except (LookupError, ValueError) as error:
        raise InputError(f"Unknown --encoding {encoding!r}. Try utf-8 or cp1252.") from error


def note_guess(file: DataFile, encoding: str) -> None:
    if not file.dialect.encoding and not encoding.startswith(("ascii", "utf")):
        file.note(f"Read {file.path} as {encoding}. If names look wrong, set --encoding.")


class Recoder:
    """Decodes the text of a binary file anew, after its library has read the bytes as Latin-1."""

    def __init__(self, file: DataFile) -> None:
        self._file = file
        self._encoding = "ascii"
        self._sample = b""

    def names(self, stored: list[str]) -> list[str]:
        self._look_at(stored)
        return [name.encode("latin-1").decode(self._encoding, "replace") for name in stored]

    def table(self, frame: pd.DataFrame, labels: list[Labels]) -> tuple[pd.DataFrame, list[Labels]]:
        """The columns in use, and the value labels of each."""
        columns = (frame.iloc[:, k] for k in range(frame.shape[1]))
        texts = {k: c.dropna().unique() for k, c in enumerate(columns) if c.dtype.kind not in "fiu"}
        self._look_at(itertools.chain(*texts.values(), *(found.values() for found in labels)))
        note_guess(self._file, self._encoding)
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
        if not isinstance(value, str) or not _may_be_misread(value):
            return value
        raw = value.encode("latin-1")
        # A field of fixed width may cut its last character short, which this decoder allows.
        codecs.getincrementaldecoder(self._encoding)().decode(raw)
        return cast(_Value, raw.decode(self._encoding, "replace"))

    def _look_at(self, texts: Iterable[str]) -> None:
        self._sample += "\n".join([*filter(_may_be_misread, texts), ""]).encode("latin-1")
        self._encoding = encoding_of(self._file, self._sample[:SAMPLE_BYTES])


def _may_be_misread(text: str) -> bool:
    return not text.isascii() and max(text) <= "\xff"
