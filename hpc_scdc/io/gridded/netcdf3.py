"""The size that a classic netCDF file should have.

The netCDF library reads a truncated classic file without complaint, and gives zeros for what is
missing. Zero means "no ice" here, so the size is checked against the offsets in the header.
"""

import math
from pathlib import Path
from typing import BinaryIO

_TYPE_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}


def expected_size(path: Path) -> int:
    """Bytes up to the last value that the header of a CDF-1, CDF-2 or CDF-5 file promises."""
    with path.open("rb") as file:
        header = _Header(file)
        records = header.count()
        lengths = [header.dimension() for _ in header.entries()]
        header.skip_attributes()
        variables = [header.variable(lengths) for _ in header.entries()]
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


class _Header:
    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        version = file.read(4)[-1]
        self._count_bytes = 8 if version == 5 else 4
        self._offset_bytes = 4 if version == 1 else 8

    def _integer(self, size: int) -> int:
        raw = self._file.read(size)
        if len(raw) < size:
            raise EOFError("the header is cut short")
        return int.from_bytes(raw, "big")

    def _skip_values(self, item_bytes: int = 1) -> None:
        self._file.seek(_padded(self.count() * item_bytes), 1)

    def count(self) -> int:
        return self._integer(self._count_bytes)

    def entries(self) -> range:
        self._integer(4)
        return range(self.count())

    def dimension(self) -> int:
        self._skip_values()
        return self.count()

    def skip_attributes(self) -> None:
        for _ in self.entries():
            self._skip_values()
            self._skip_values(_TYPE_BYTES[self._integer(4)])

    def variable(self, lengths: list[int]) -> tuple[int, int, bool]:
        """Its offset, its bytes (in one record), and whether it is repeated in every record."""
        self._skip_values()
        shape = [lengths[self.count()] for _ in range(self.count())]
        self.skip_attributes()
        item_bytes = _TYPE_BYTES[self._integer(4)]
        self.count()
        start = self._integer(self._offset_bytes)
        return start, item_bytes * math.prod(filter(None, shape)), shape[:1] == [0]
