"""Fitting the linear model and SUR to Dask frames and arrays."""

from skmv.distributed._fitting import fit

__all__ = ["fit"]
