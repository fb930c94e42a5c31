"""The record from which a daemon resumes, and a run is repeated. See docs/reference/journal.md."""
