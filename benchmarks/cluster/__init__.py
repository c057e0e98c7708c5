"""Fits on a local Dask cluster."""
