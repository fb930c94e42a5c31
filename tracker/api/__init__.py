"""The commands as Python functions, for scripts and notebooks. `docs/python.md` describes them.

`inputs` and `settings` turn whatever a caller holds into a table and a config. The other modules hand those
to the code that the commands run, so a function and its command give the same result.
"""
