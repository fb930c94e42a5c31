"""Compiled loops: random numbers, vector maths, Sobol points and the Hilbert sort."""
