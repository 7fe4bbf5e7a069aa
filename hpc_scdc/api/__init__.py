"""The public API. Import its names from `hpc_scdc` itself."""
