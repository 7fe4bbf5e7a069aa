"""Tables, gridded files, regridding and the Zarr ensemble."""
