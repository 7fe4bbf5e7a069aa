"""Classic netCDF (CDF-1, CDF-2 and CDF-5).

The netCDF library reads a truncated classic file without complaint, and gives zeros for what is
missing. Zero means "no ice" here, so the size is checked against the offsets in the header.
"""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from typing import BinaryIO

from hpc_scdc.io.gridded.containers import Container, refuse_truncated
from hpc_scdc.io.gridded.formats.netcdf import open_netcdf

_TYPE_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}  # By the format's nc_type code.


def open_netcdf3(path: Path) -> AbstractContextManager[Container]:
    refuse_truncated(path, _expected_size(path))
    return open_netcdf(path)


def _expected_size(path: Path) -> int:
    """Bytes up to the last value that the header promises."""
    with path.open("rb") as file:
        records, variables = _read_header(file)
    slabs = [size for _, size, per_record in variables if per_record]
    # A lone record variable is the one case that the format does not pad.
    record_bytes = slabs[0] if len(slabs) == 1 else sum(map(_padded, slabs))
    ends = [
        start + size + (records - 1) * record_bytes * per_record
        for start, size, per_record in variables
        if records or not per_record
    ]
    return max(ends, default=0)


def _padded(size: int) -> int:
    return size + -size % 4


def _read_header(file: BinaryIO) -> tuple[int, list[tuple[int, int, bool]]]:
    """The number of records, and each variable's offset, bytes (in one record) and whether it is in every record."""
    version = file.read(4)[-1]
    count_bytes, offset_bytes = (8 if version == 5 else 4), (4 if version == 1 else 8)

    def integer(size: int = count_bytes) -> int:
        if len(raw := file.read(size)) < size:
            raise EOFError("the header is cut short")
        return int.from_bytes(raw, "big")

    def skip_values(item_bytes: int = 1) -> None:
        file.seek(_padded(integer() * item_bytes), 1)

    def entries() -> Iterator[None]:
        """Stops after the name of each entry in a list of dimensions, attributes or variables."""
        integer(4)  # Which of the three it is.
        for _ in range(integer()):
            skip_values()
            yield

    def skip_attributes() -> None:
        for _ in entries():
            skip_values(_TYPE_BYTES[integer(4)])

    records = integer()
    lengths = [integer() for _ in entries()]
    skip_attributes()
    variables = []
    for _ in entries():
        shape = [lengths[integer()] for _ in range(integer())]
        skip_attributes()
        size = _TYPE_BYTES[integer(4)] * math.prod(filter(None, shape))
        integer()  # The stated size, which overflows for a large variable.
        variables.append((integer(offset_bytes), size, shape[:1] == [0]))
    return records, variables
