"""Estimates out, as files. `docs/reference/outputs.md` describes each format."""

from tracker.formats.write.files import check_output, open_output
from tracker.formats.write.protocol import Writer
from tracker.formats.write.writers import FORMATS, open_writer, output_format

__all__ = ["FORMATS", "Writer", "check_output", "open_output", "open_writer", "output_format"]
