"""Subcommands that join `tracker` through entry points."""
