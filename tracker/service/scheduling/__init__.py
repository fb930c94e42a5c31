"""Whose turn it is, and what a turn does to a track."""
