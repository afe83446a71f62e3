"""Numba twins of the hot kernels, under the same module and function names."""
