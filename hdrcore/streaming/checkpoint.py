"""The work folder of a run that can be resumed. A file in it is either whole or absent, and has a checksum."""

import hashlib
import itertools
import json
import os
import re
import shutil
import tempfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from hdrcore._version import __version__
from hdrcore.threads import blocks

FORMAT = 1

_LABEL = "checkpoint.json"
_SUMS = "checksums"  # the folder that holds one for each piece, under the piece's name
_PAGE = 4096  # bytes
_PAGES_A_READ = 128


def fingerprint(inputs: Iterable[Path], settings: Any, fits: Any) -> str:
    """Return a digest of the input files' names, sizes and times, of the settings, and of what was fitted."""
    files = [(path.name, (status := path.stat()).st_size, status.st_mtime_ns) for path in inputs]
    # A fit's last digits depend on the CPU, and a run may be resumed on another.
    rounded = json.loads(json.dumps(fits), parse_float=lambda number: f"{float(number):.3g}")
    content = json.dumps([__version__, files, settings, rounded], sort_keys=True, default=str)
    return hashlib.sha256(content.encode()).hexdigest()


def checksum(path: Path) -> str:
    """Return a CRC of the sums of a file's pages. It tells any page that changed or moved, at the speed of reading."""
    total = 0
    with path.open("rb", buffering=0) as file:
        while data := file.read(_PAGE * _PAGES_A_READ):
            whole = len(data) // _PAGE * _PAGE
            sums = np.frombuffer(data, "<u8", whole // 8).reshape(-1, _PAGE // 8).sum(axis=1, dtype="<u8")
            total = zlib.crc32(sums.tobytes() + data[whole:], total)
    return f"{total:08x}"


class Slab(NamedTuple):
    """Some slices, and the rows that are meant of each; None for all."""

    slices: range
    rows: range | None = None


class Checkpoint:
    """Filtered views in `views-FIRST-END.f32`, and finished slices in `slab-FIRST-END.npy`.

    A slab that has only some rows of its slices is `slab-FIRST-END-FIRST-END.npy`.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder.absolute()
        self.damaged: list[str] = []

    def claim(self, digest: str) -> bool:
        """Make the folder this run's, and return whether it held another's work, which is then dropped.

        Of this run's own work, the pieces that were damaged are dropped, and listed in `damaged`.
        """
        label = self.folder / _LABEL
        content = {"format": FORMAT, "fingerprint": digest}
        with suppress(OSError, ValueError, AttributeError):
            stored = json.loads(label.read_text(encoding="utf-8"))
            if all(stored.get(key) == value for key, value in content.items()):
                self._drop_damaged(bool(stored.get("checksums")))
                return False
        foreign = label.exists()
        shutil.rmtree(self.folder, ignore_errors=True)
        self.folder.mkdir(parents=True, exist_ok=True)
        with self.writing(label) as file:
            file.write(json.dumps(content | {"checksums": True}).encode())
        return foreign

    def remove(self, path: Path) -> None:
        """Delete a piece, with its checksum."""
        path.unlink(missing_ok=True)
        (self.folder / _SUMS / path.name).unlink(missing_ok=True)

    def _drop_damaged(self, summed: bool) -> None:
        """Delete scraps, and the pieces that fail their checksum. Unless the folder is `summed`, a piece needs none."""
        for piece in sorted(self.folder.iterdir()):
            if piece.suffix == ".tmp":
                piece.unlink()
            elif piece.is_file() and piece.name != _LABEL:
                try:
                    sound = (self.folder / _SUMS / piece.name).read_bytes() == checksum(piece).encode()
                except FileNotFoundError:
                    sound = not summed
                if not sound:
                    self.remove(piece)
                    self.damaged.append(piece.name)

    def path(self, kind: str, *runs: range | None) -> Path:
        """Return where some "views", or a "slab", are kept."""
        ends = "".join(f"-{run.start:06d}-{run.stop:06d}" for run in runs if run)
        return self.folder / f"{kind}{ends}{'.npy' if kind == 'slab' else '.f32'}"

    def slabs(self) -> list[Slab]:
        """Return the slabs that are there, in order."""
        found = (re.findall(r"\d+", path.name) for path in sorted(self.folder.glob("slab-*.npy")))
        return [Slab(*(range(int(a), int(b)) for a, b in zip(ends[::2], ends[1::2], strict=True))) for ends in found]

    def missing_slabs(self, shape: tuple[int, ...], depth: int, height: int) -> list[Slab]:
        """Return slabs of at most so many slices and rows that fill in what a volume lacks."""
        there, missing = self.slabs(), []
        cuts = sorted({0, shape[0], *(end for slab in there for end in (slab.slices.start, slab.slices.stop))})
        for low, high in itertools.pairwise(cuts):
            filled = [slab.rows or range(shape[1]) for slab in there if low in slab.slices]
            strips = _gaps(sorted(filled, key=lambda run: run.start), shape[1], height)
            for run in blocks(high - low, depth):
                slices = range(low + run.start, low + run.stop)
                missing += [Slab(slices, rows if len(rows) < shape[1] else None) for rows in strips]
        return missing

    def done(self, kind: str) -> list[range]:
        """Return the runs of one kind that are there, in order."""
        names = (re.fullmatch(rf"{kind}-(\d+)-(\d+)\.(npy|f32)", path.name) for path in sorted(self.folder.iterdir()))
        return [range(int(name[1]), int(name[2])) for name in names if name]

    def missing(self, kind: str, count: int, size: int) -> list[range]:
        """Return runs of at most `size` that fill in what `range(count)` lacks."""
        return _gaps(self.done(kind), count, size)

    @contextmanager
    def writing(self, path: Path, durable: bool = True) -> Iterator[IO[bytes]]:
        """Yield a file that gets its name only once it is whole; and if it is to be `durable`, on the disk."""
        handle, scratch = tempfile.mkstemp(".tmp", dir=self.folder)
        try:
            with os.fdopen(handle, "wb") as file:
                yield file
                if durable:
                    file.flush()
                    os.fsync(handle)
            Path(scratch).chmod(self.folder.stat().st_mode & 0o666)
            sums = self.folder / _SUMS
            sums.mkdir(exist_ok=True)
            (sums / path.name).write_text(checksum(Path(scratch)), encoding="ascii")
            Path(scratch).replace(path)
        finally:
            Path(scratch).unlink(missing_ok=True)


def _gaps(filled: list[range], count: int, size: int) -> list[range]:
    runs, start = [], 0
    for there in [*filled, range(count, count)]:
        runs += [range(first, min(first + size, there.start)) for first in range(start, there.start, size)]
        start = max(start, there.stop)
    return runs


class Slabs:
    """A checkpoint's slabs, as a read-only `[z, y, x]` volume, a slice at a time."""

    dtype = np.dtype(np.float32)

    def __init__(self, checkpoint: Checkpoint, shape: tuple[int, int, int]) -> None:
        self.shape, self._files = shape, [(slab, checkpoint.path("slab", *slab)) for slab in checkpoint.slabs()]

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, z: int) -> np.ndarray:
        plane = np.empty(self.shape[1:], np.float32)
        for (slices, rows), path in self._files:
            if z in slices:
                part = plane[rows.start : rows.stop] if rows else plane
                with path.open("rb", buffering=0) as file:
                    file.seek(-part.nbytes * (slices.stop - z), os.SEEK_END)
                    part[:] = np.fromfile(file, np.float32, part.size).reshape(part.shape)
        return plane
