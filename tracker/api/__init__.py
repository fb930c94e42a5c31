"""The jobs as functions. `docs/reference/python.md` describes them, and the commands in `cli` call them."""
