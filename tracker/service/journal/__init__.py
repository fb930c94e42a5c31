"""The record from which a daemon resumes, and from which a run is repeated. See docs/operations.md."""
