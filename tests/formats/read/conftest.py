import pytest

from tracker.config import config_from_tables
from tracker.formats.read.recording import read_recording


@pytest.fixture
def read(tmp_path):
    """Read text or bytes as a recording; keywords are the `[input]` table."""

    def read(content, *, strict=False, sensors=None, **settings):
        path = tmp_path / "recording.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        config = config_from_tables({"input": settings, "sensors": sensors or {}})
        return read_recording(path, config, strict=strict)

    return read
