"""A Dask array as a block. These modules need Dask: import them on use."""
