"""The compiled part of `locate`: one group's posterior, given as records.

`density` evaluates it, `peaks` finds where its mass lies, `sampling` draws from it, and `limits`
says what the bearings' errors leave unknown.
"""
