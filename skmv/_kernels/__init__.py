"""Compiled building blocks of the samplers. Importing a module here imports numba."""
