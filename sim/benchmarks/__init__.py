"""Benchmarks, each a subcommand of `tracker bench`."""
