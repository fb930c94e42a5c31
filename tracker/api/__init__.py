"""The jobs as functions. `docs/python.md` describes them, and the commands in `cli` call them."""
