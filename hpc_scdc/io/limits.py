"""The largest inputs that are read. Each is checked from a header, before anything is allocated."""

from hpc_scdc.errors import InputError

MODEL_CELLS = 4096 * 4096
"""Cells of the model grid, after the window and the coarsening."""
FILE_CELLS = 50_000 * 50_000
"""Cells of one map in a file, which is read in pieces."""
AXIS_LENGTH = 2_000_000
"""Entries along any one axis, time included."""
CHUNK_BYTES = 2**30
"""What a library must decompress at once to give one value."""
RUNS = 200_000
PARAMETERS = 256
TABLE_BYTES = 128 * 2**20
TABLE_COLUMNS = 4096

PIECE_CELLS = 8_000_000
"""Cells read at once from a large map: about 64 MB in double precision."""


def refuse_above(limit: int, count: int, what: str, source: object, mend: str) -> None:
    """Raise an InputError if `source` holds more than `limit` of `what`."""
    if count > limit:
        raise InputError(f"{source}: {count:,} {what}, above the limit of {limit:,}. {mend}")
