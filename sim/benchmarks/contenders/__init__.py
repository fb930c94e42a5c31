"""Scripts that each put one library on the benchmark's problems, in that library's own environment.

They are run by path and share only `serving`, so a peer's environment needs nothing of this project.
"""
