"""`python -m hpc_scdc` is the same program as `scdc`."""

from hpc_scdc.cli import main

if __name__ == "__main__":
    main()
