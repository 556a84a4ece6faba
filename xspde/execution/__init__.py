"""Running numerics at once or under dask: blocks, windows, threads and seeds."""
