"""Series, scalars and scattered points: from tables and netCDF to plain arrays."""
