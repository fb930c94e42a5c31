"""Recordings, truth and estimates in. `docs/reference/recordings.md` says what is accepted.

A reader turns a file into a `Table`, a `ColumnMap` finds the column of each field, and `Fields` reads
the cells.
"""
