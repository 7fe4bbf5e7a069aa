"""MPI ranks, the torch process group and Dask clusters: the only code that knows of launchers."""
