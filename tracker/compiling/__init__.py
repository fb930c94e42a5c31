"""The means of compiling kernels, and of sharing state with them. Only this folder touches numba."""
