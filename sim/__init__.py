"""Scenarios, scoring, the papers' experiments and benchmarks."""
