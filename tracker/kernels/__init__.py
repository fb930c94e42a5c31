"""Compiled loops: random numbers, vector maths, resampling, weighing, Sobol points and the Hilbert sort."""
