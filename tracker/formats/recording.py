"""The reader's address in version 0.1, kept for the programs that import it from here."""

from tracker.formats.read.recording import Recording, read_recording

__all__ = ["Recording", "read_recording"]
