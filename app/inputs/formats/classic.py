"""How long a classic NetCDF file must be, by its header.

The NetCDF library reads zeros past the end of such a file, and does not tell where its data lie.
"""

import math
import os
from pathlib import Path
from typing import BinaryIO, NamedTuple

from ecotone.errors import InputError

# The bytes of a count and of an offset, by a file's first four bytes.
_VERSIONS = {b"CDF\x01": (4, 4), b"CDF\x02": (4, 8), b"CDF\x05": (8, 8)}
_TYPE_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}  # by their codes
_WORD = 4  # bytes of a tag or a type's code; names and values are padded to whole words


class _Variable(NamedTuple):
    start: int
    size: int  # in bytes; of one record, if it has records
    has_records: bool


def require_whole(path: Path, key: str) -> None:
    """Other files pass: HDF5, on which NetCDF-4 rests, checks its own length."""
    try:
        with path.open("rb") as file:
            if (widths := _VERSIONS.get(file.read(_WORD))) is None:
                return
            header = _Header(file, *widths)
            if header.file_size >= (length := header.end_of_data()):
                return
        finding = f"is cut short, with {header.file_size:,} of its {length:,} bytes"
    except (EOFError, LookupError):
        finding = "is cut short or damaged in its header"
    except OSError as error:
        raise InputError(f"{key}: cannot read {path} ({error.strerror}); check the path") from None
    raise InputError(f"{key}: {path.name} {finding}; download or export it again")


def _padded(size: int) -> int:
    return size + -size % _WORD


class _Header:
    def __init__(self, file: BinaryIO, count_bytes: int, offset_bytes: int) -> None:
        self.file, self.count_bytes, self.offset_bytes = file, count_bytes, offset_bytes
        self.file_size = os.fstat(file.fileno()).st_size

    def end_of_data(self) -> int:
        records = self._count()
        if records == 256**self.count_bytes - 1:  # a stream, which does not know their number
            records = 0
        lengths = [self._dimension() for _ in self._entries()]
        self._skip_attributes()
        variables = [self._variable(lengths) for _ in self._entries()]
        sizes = [each.size for each in variables if each.has_records]
        stride = sizes[0] if len(sizes) == 1 else sum(map(_padded, sizes))
        ends = [
            each.start + each.has_records * (records - 1) * stride + each.size
            for each in variables
            if records or not each.has_records
        ]
        return max(ends, default=0)

    def _dimension(self) -> int:
        """Its length, which is 0 for that of the records."""
        self._skip(self._count())
        return self._count()

    def _variable(self, lengths: list[int]) -> _Variable:
        self._skip(self._count())
        shape = [lengths[self._count()] for _ in range(self._count())]
        self._skip_attributes()
        size = _TYPE_BYTES[self._integer(_WORD)] * math.prod(filter(None, shape))
        self._count()  # the size again, which overflows for a large variable
        return _Variable(self._integer(self.offset_bytes), size, 0 in shape)

    def _skip_attributes(self) -> None:
        for _ in self._entries():
            self._skip(self._count())
            self._skip(_TYPE_BYTES[self._integer(_WORD)] * self._count())

    def _entries(self) -> range:
        """Of a list, which starts with a tag and a count."""
        self._skip(_WORD)
        return range(self._count())

    def _count(self) -> int:
        return self._integer(self.count_bytes)

    def _integer(self, size: int) -> int:
        if len(content := self.file.read(size)) < size:
            raise EOFError
        return int.from_bytes(content)

    def _skip(self, size: int) -> None:
        if size > self.file_size:
            raise EOFError
        self.file.seek(_padded(size), os.SEEK_CUR)
