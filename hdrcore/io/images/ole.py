"""Images in the streams of an OLE2 compound file, as Zeiss's scanners write them."""

import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from hdrcore.errors import InputError
from hdrcore.io.images.source import Source, check_end, reading

_MOST_FIELD_BYTES = 16 << 20


class Compound:
    """An open compound file. Names may have any letter case."""

    def __init__(self, path: Path, ole: Any) -> None:
        self.path = path
        self._ole = ole
        self._next = np.frombuffer(ole.fat, np.uint32)
        self._jumps = np.flatnonzero(self._next != np.arange(1, len(self._next) + 1))

    def entry(self, name: str) -> Any:
        """Return a stream's entry in the directory, or None."""
        node = self._ole.root
        for part in name.lower().split("/"):
            node = node and node.kids_dict.get(part)
        return node

    def values(self, name: str, dtype: str) -> np.ndarray:
        """Return the numbers in a stream; none, if it is absent."""
        if (entry := self.entry(name)) is None:
            return np.zeros(0, dtype)
        if entry.size > _MOST_FIELD_BYTES:
            raise InputError(f"{self.path}: {name} is past the limit of {_MOST_FIELD_BYTES >> 20} MB")
        data = self._ole.openstream(name).read()
        return np.frombuffer(data, dtype, len(data) // np.dtype(dtype).itemsize)

    def place(self, name: str, size: int) -> np.ndarray | bytes:
        """Return `[run, (offset, length)]` of a stream's first bytes in the file; or those bytes, if it is tiny."""
        if (entry := self.entry(name)) is None or entry.size < size:
            raise InputError(f"{self.path}: claims more than it holds; {name} is missing, or under {size} bytes")
        if entry.is_minifat:
            return bytes(self._ole.openstream(name).read(size))
        runs = dict[int, int]()
        at = entry.isectStart
        each = self._ole.sectorsize
        while size > 0:
            if (jump := np.searchsorted(self._jumps, at)) >= len(self._jumps):
                raise InputError(f"{self.path}: cut short, within {name}")
            last = int(self._jumps[jump])
            if (start := (at + 1) * each) in runs:
                raise InputError(f"{self.path}: the sectors of {name} link in a loop")
            runs[start] = min(size, (last + 1 - at) * each)
            size = size - runs[start]
            at = int(self._next[last])
        check_end(self.path, max(map(sum, runs.items())))
        return np.array(list(runs.items()))


@contextmanager
def compound(path: Path) -> Iterator[Compound]:
    """Yield a compound file."""
    import olefile

    with reading(path, "a Zeiss file"), path.open("rb") as file:
        head = file.read(76)
        if not head.startswith(olefile.MAGIC):
            raise InputError(f"{path}: not a Zeiss file; it lacks the mark of OLE2")
        # olefile believes these counts, and would follow a loop for as long as they say.
        shift, tables, small, more = struct.unpack("<30xH12xI16xI4xI", head)
        check_end(path, max(tables, small, more) << min(shift, 12))
        try:
            ole = olefile.OleFileIO(file, raise_defects=olefile.DEFECT_FATAL)
        except OSError as error:
            raise InputError(f"{path}: cut short or damaged: {error}") from None
        yield Compound(path, ole)


class OleImages(Source):
    """One image in each of some streams. Their rows are stored from the bottom up."""

    def __init__(self, file: Compound, names: Sequence[str], shape: tuple[int, int], dtype: DTypeLike) -> None:
        super().__init__(file.path, (len(names), *shape), dtype)
        size = shape[0] * shape[1] * self.dtype.itemsize
        check_end(file.path, len(names) * size)
        self._places = [file.place(name, size) for name in names]

    def read(self, index: int) -> np.ndarray:
        place = self._places[index]
        data = bytearray()
        if isinstance(place, bytes):
            data += place
        else:
            with self.path.open("rb") as file:
                for offset, length in place.tolist():
                    file.seek(offset)
                    data += file.read(length)
        return np.frombuffer(data, self.dtype).reshape(self.shape[1:])[::-1]
