"""The third dimension. None of it runs, or is compiled, before a track has had an elevation."""
