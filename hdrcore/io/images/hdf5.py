"""Images in a dataset of an HDF5 file."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from hdrcore.errors import InputError
from hdrcore.io.images.source import Source, check_count, reading

MOST_CHUNK_BYTES = 1 << 30
_AHEAD = 32 << 20  # bytes that are read at once where a chunk spans several images
_MOST_NODES = 20_000
_DEEPEST = 8


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """Yield an HDF5 file, with the filters that detectors compress by."""
    import h5py
    import hdf5plugin  # noqa: F401

    with reading(path, "HDF5"):
        try:
            file = h5py.File(path, "r")
        except OSError as error:
            if "truncated" in str(error):
                raise InputError(f"{path}: cut short; it ends before its header says") from None
            raise
        with file:
            yield file


def dataset(path: Path, group: Any, name: str) -> Any:
    """Return a dataset, or say why it cannot be reached."""
    import h5py

    try:
        found = group[name]
    except (KeyError, RuntimeError, OSError, ValueError) as error:
        if "too many links" in str(error):
            raise InputError(f"{path}: {name} is a link that loops") from None
        link = group.get(name, getlink=True) if name in group else None
        if isinstance(link, h5py.ExternalLink):
            raise InputError(f"{path}: {name} lies in {link.filename}, which is missing or damaged") from None
        raise InputError(f"{path}: has no dataset {name}; {listing(group.file)}") from None
    if not isinstance(found, h5py.Dataset):
        raise InputError(f"{path}: {name} is a group, not a dataset; {listing(group.file)}")
    return found


def walk(group: Any) -> Iterator[tuple[str, Any]]:
    """Yield the paths and the objects under a group, the nearest first. Broken links and loops are passed over."""
    import h5py

    queue = [("", group)]
    seen = {group}
    count = 0
    for path, parent in queue:
        for name in parent:
            if (count := count + 1) > _MOST_NODES:
                return
            try:
                node = parent[name]
            except (KeyError, RuntimeError, OSError, ValueError):
                continue
            yield f"{path}/{name}", node
            if isinstance(node, h5py.Group) and node not in seen and path.count("/") < _DEEPEST:
                seen.add(node)
                queue.append((f"{path}/{name}", node))


def stacks_in(file: Any) -> list[str]:
    """Return the datasets that may be images; those of three dimensions, if there are any."""
    found = {node: path for path, node in reversed(list(walk(file))) if getattr(node, "ndim", 0) in (2, 3)}
    return sorted([path for node, path in found.items() if node.ndim == 3] or found.values())


def listing(file: Any) -> str:
    """Say which images a file holds."""
    found = stacks_in(file)
    return f"it holds {', '.join(found[:8])}" if found else "it holds no images"


def numbers(path: Path, values: Any) -> np.ndarray:
    """Return a dataset that has a number for each image, or a single one."""
    check_count(path, values.size)
    array = np.ravel(np.asarray(values[()], float))
    if not array.size or not np.isfinite(array).all():
        raise InputError(f"{path}: {values.name} is empty, or holds what is not a number")
    return array


def text(value: Any) -> str:
    """Return an attribute or a small dataset as text, in lower case."""
    if hasattr(value, "attrs"):
        value = value[()] if getattr(value, "size", 0) == 1 else ""
    value = np.ravel(value)[0] if np.size(value) == 1 else ""
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value or "")).strip().lower()


class Hdf5Images(Source):
    """A dataset, `[view, row, column]` unless its `axes` say otherwise. Without a name, the file's only one."""

    def __init__(self, path: Path, name: str | None = None) -> None:
        with opened(path) as file:
            if name is None:
                if len(found := stacks_in(file)) != 1:
                    raise InputError(f'{path}: name a dataset, as in "{path.name}:/entry/data"; {listing(file)}')
                (name,) = found
            data = dataset(path, file, name)
            self._name = name
            self._by_rows = data.ndim == 3 and text(data.attrs.get("axes")).startswith("y:theta")
            shape = (1,) * (3 - data.ndim) + data.shape
            super().__init__(path, (shape[1], shape[0], shape[2]) if self._by_rows else shape, data.dtype)
            check_count(path, self.shape[0])
            _check_stored(path, data)
            spanned = data.chunks[self._by_rows] if data.chunks and data.ndim == 3 else 1
        self._depth = max(1, min(spanned, _AHEAD // (math.prod(self.shape[1:]) * self.dtype.itemsize)))
        self._last: tuple[int, np.ndarray] | None = None

    def read(self, index: int) -> np.ndarray:
        start = index - index % self._depth
        last = self._last
        if last is None or last[0] != start:
            with opened(self.path) as file:
                data = file[self._name]
                run = slice(start, start + self._depth)
                some = data[:, run].swapaxes(0, 1) if self._by_rows else data[run] if data.ndim == 3 else data[()]
            last = start, some.reshape(-1, *self.shape[1:])
            self._last = last if self._depth > 1 else None
        return last[1][index - start]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_last": None}


def _check_stored(path: Path, data: Any) -> None:
    """Refuse a dataset with parts that were never written, or whose files are gone. HDF5 would read them as zeros."""
    if data.is_virtual:
        home = Path(data.file.filename).parent
        for name in {source.file_name for source in data.virtual_sources()} - {"."}:
            if not (home / name).exists() and not (home / Path(name).name).exists():
                raise InputError(f"{path}: part of {data.name} lies in {name}, which is missing")
        return
    if data.external:
        raise InputError(f"{path}: {data.name} lies in {data.external[0][0]}; name that file, with `raw`")
    if data.chunks:
        if math.prod(data.chunks) * data.dtype.itemsize > MOST_CHUNK_BYTES:
            raise InputError(f"{path}: the chunks of {data.name} are past the limit of {MOST_CHUNK_BYTES >> 30} GB")
        wanted = math.prod(-(-size // chunk) for size, chunk in zip(data.shape, data.chunks, strict=True))
        share = data.id.get_num_chunks() / wanted
    else:
        share = min(data.id.get_storage_size(), Path(data.file.filename).stat().st_size) / data.nbytes
    if share < 1:
        raise InputError(
            f"{path}: {data.name} claims the shape {data.shape}, but the file holds {math.floor(100 * share)}% of it"
        )
