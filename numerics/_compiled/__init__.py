"""Compiling kernels, and the functions that all of them use."""
