import pytest

from jaxtrans._files.readers import read_table
from jaxtrans._files.reading import Dialect, Request, Use


@pytest.fixture
def read(tmp_path):
    """Read a path, or text or bytes as a file. What the reader noticed is in `attrs`."""

    def read(content, names=("wage", "âge", "city"), keep_empty=False, **dialect):
        path = content
        if isinstance(content, str | bytes):
            path = tmp_path / "file"
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        chosen = dict.fromkeys(names, Use.EITHER)
        request = Request(list(names), lambda _: chosen, ("y",), keep_empty)
        frame, reading = read_table(str(path), Dialect(**dialect), request)
        causes = {k: {cause.text: n for cause, n in v.items()} for k, v in reading.causes.items()}
        frame.attrs = {"notes": " ".join(reading.notes), "causes": causes}
        return frame

    return read
