"""The compiled part of `locate`: one group's posterior, given as records.

`density` evaluates it, `peaks` finds where its mass lies, and `sampling` draws from it.
"""
