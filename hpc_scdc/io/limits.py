"""The largest inputs that are read. Each is checked from a header, before anything is allocated."""

from hpc_scdc.errors import InputError

MODEL_CELLS = 4096 * 4096
"""Cells of the model grid, after the window and the coarsening: 64 MiB a run in single precision."""
FILE_CELLS = 50_000 * 50_000
"""Cells of one map in a file, which is read in pieces: Antarctica at 150 m fits."""
AXIS_LENGTH = 2_000_000
"""Entries along any one axis, time included. An axis is read whole, in 16 MB."""
CHUNK_BYTES = 2**30
"""What a library must decompress at once to give one value. A small worker can still hold it."""
RUNS = 200_000  # Far beyond any ice-sheet ensemble: more means a wrong pattern or table.
PARAMETERS = 256  # Studies vary tens: more means a table of outputs, or one on its side.
TABLE_BYTES = 128 * 2**20  # A table is held whole, as text. This allows `RUNS` rows of some 30 long numbers.
UNPACKED_BYTES = 2**32  # Of a gridded file that gzip has packed, which is unpacked each time that it is opened.
TABLE_LINES = 10_000_000  # Of series or points. Shorter lines than `TABLE_BYTES` then allows hold nothing of use.
SERIES_VALUES = 100_000_000
"""Values of one series over all runs, or of one variable of points: 800 MB in double precision."""
TABLE_COLUMNS = 4096  # Room for many columns of outputs beside the parameters.
MESH_CELLS = 10_000_000  # Antarctic meshes have 0.1 to 2 million. A mesh is held whole, and may have twice the nodes.
MESH_CORNERS = 100_000_000  # Over all its cells.
BOX_CELLS = 50_000_000  # Over all levels of a Chombo file. Antarctica refined to 500 m has about a tenth.
BOXES = 500_000  # On one level. Each is read by itself.
MATLAB_BYTES = 2**31  # Of one variable, which is read whole. MATLAB itself writes none larger before version 7.3.
TEXT_GRID_CELLS = 200_000_000  # Of an ESRI ASCII grid, which is read whole: Antarctica at 500 m fits.
DEFAULT_MESH_GRID_CELLS = 2048 * 2048
"""Cells of the grid that a mesh is put on, unless its `resolution` is stated."""

PIECE_CELLS = 8_000_000
"""Cells read at once from a large map: about 64 MB in double precision."""


def refuse_above(limit: int, count: int, what: str, source: object, mend: str) -> None:
    """Raise an InputError if `source` holds more than `limit` of `what`."""
    if count > limit:
        raise InputError(f"{source}: {count:,} {what}, above the limit of {limit:,}. {mend}")
