"""A bearings-only tracker that reports its own Monte Carlo error."""
