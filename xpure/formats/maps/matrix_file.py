"""Observation matrices in SciPy's sparse .npz, as TOAST writes them, streamed row by row.

The matrix is square over the map's file, and its index is stokes x Npix + pixel, for I, Q and U.
"""

import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from math import isqrt, prod
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.lib import format as npy
from scipy import sparse

from xpure.arrays import Flags, Indices, Pixels
from xpure.errors import InputError
from xpure.formats.tables.by_format import NUMPY_ERRORS
from xpure.formats.text import read_bytes
from xpure.sources import InMemory, Source
from xpure.sphere.grids.box import Box
from xpure.sphere.grids.grid import Grid
from xpure.sphere.grids.healpix import Healpix
from xpure.sphere.grids.pixelisation import Pixelisation

CHUNK = 1 << 16  # entries
MEMBERS = ("format", "shape", "indptr", "indices", "data")
SAVE_AGAIN = "Save it with scipy.sparse.save_npz(path, matrix.tocsr())."

# Gives the values of one of MEMBERS, in chunks.
Members = Callable[[str], Iterator[Any]]


class Places(NamedTuple):
    """Of rows or columns: 0, 1 or 2 for I, Q or U, and the pixel."""

    stokes: Indices
    pixels: Pixels

    def on(self, grid: Grid) -> Indices:
        """Among the T, Q and U of a grid that holds them."""
        return self.stokes * grid.size + np.searchsorted(grid.pixels, self.pixels)


@dataclass(frozen=True, eq=False)
class MatrixRows:
    """Some rows that are not empty, and the columns that they use, in the COSMO convention."""

    matrix: sparse.csr_array
    rows: Places
    columns: Places
    sphere: Pixelisation

    @cached_property
    def grid(self) -> Grid:
        return Grid(self.sphere, np.union1d(self.rows.pixels, self.columns.pixels))


@dataclass(frozen=True)
class HealpixOrder:
    """Numbers the pixels of a HEALPix file, as a Box does those of an image."""

    sphere: Healpix
    nested: bool

    @property
    def size(self) -> int:
        return self.sphere.size

    def places(self, pixels: Pixels) -> Indices:
        return self.sphere.to_nested(pixels) if self.nested else pixels

    def pixels(self, places: Indices) -> Pixels:
        return self.sphere.from_nested(places) if self.nested and len(places) else places


Order = HealpixOrder | Box


def order_of(sphere: Pixelisation, box: Box | None, ordering: str | None, key: str) -> Order:
    """`key` is that of the filter."""
    if not isinstance(sphere, Healpix):
        if box is None:
            raise InputError(f"`{key}.matrix` follows the pixels of the map's `file`. Give that.")
        return box
    if ordering is None:
        raise InputError(
            f"`{key}`: a `matrix` does not state the order of its pixels. Set `ordering` to ring "
            "or nested; TOAST's default is nested."
        )
    if ordering == "nested" and sphere.nside & (sphere.nside - 1):
        raise InputError(f"`{key}.matrix` cannot be nested at {sphere}. Check its `ordering`.")
    return HealpixOrder(sphere, ordering == "nested")


def _chunks(archive: zipfile.ZipFile, label: str, name: str) -> Iterator[Any]:
    stream: IO[bytes]
    with archive.open(f"{name}.npy") as stream:
        is_first = npy.read_magic(stream) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0)(
            stream
        )
        if dtype.hasobject:
            raise InputError(f"{label} holds Python objects, which are never loaded. {SAVE_AGAIN}")
        for start in range(0, prod(shape), CHUNK):
            count = min(CHUNK, prod(shape) - start)
            yield np.frombuffer(stream.read(count * dtype.itemsize), dtype, count)


def _in_memory(source: InMemory, label: str) -> Members:
    if getattr(source.values, "ndim", 0) != 2 or source.values.dtype.kind not in "iuf":
        raise InputError(f"{label} is no matrix of real numbers. Give a SciPy sparse array.")
    matrix = sparse.csr_array(source.values)

    def chunks(name: str) -> Iterator[Any]:
        return iter(_parts(np.atleast_1d(getattr(matrix, name))))

    return chunks


@contextmanager
def _opened(source: Source, key: str, label: str) -> Iterator[Members]:
    if isinstance(source, InMemory):
        yield _in_memory(source, label)
        return
    if read_bytes(source, f"`{key}`", 2) != b"PK":
        raise InputError(
            f"{label} is no .npz. If it is a slice of TOAST's, merge them. {SAVE_AGAIN}"
        )
    try:
        with zipfile.ZipFile(source) as archive:
            members = partial(_chunks, archive, label)
            names = [name.removesuffix(".npy") for name in archive.namelist()]
            for name in names:  # to find objects, whatever they are called
                next(members(name), None)
            if not set(names) >= set(MEMBERS):
                raise InputError(f"{label} is no sparse matrix in the CSR format. {SAVE_AGAIN}")
            yield members
    except InputError:
        raise
    except (*NUMPY_ERRORS, KeyError) as error:
        raise InputError(f"{label} is damaged or cut short: {error}. Copy it again.") from None


def _size(members: Members, label: str, order: Order, stokes: range) -> int:
    if next(members("format")).astype(str)[0] != "csr":
        raise InputError(f"{label} is no sparse matrix in the CSR format. {SAVE_AGAIN}")
    shape = tuple(map(int, next(members("shape"))))
    if shape not in [(n * order.size,) * 2 for n in (3, 1) if n >= stokes.stop]:
        nside = isqrt(shape[0] // 36)
        is_whole = shape == (36 * nside**2,) * 2
        raise InputError(
            f"{label} is {' x '.join(map(str, shape))}{f', as for Nside {nside}' * is_whole}, but "
            f"I, Q and U at {order.sphere} need {3 * order.size} on each side. Give the matrix "
            "of this map, over all pixels of its file."
        )
    return shape[0]


def _kept(
    members: Members,
    name: str,
    ends: Indices,
    wanted: Flags,
    check: Callable[[Any], None],
    dtype: type,
) -> Any:
    """The entries of the `wanted` rows."""
    result, start, filled = np.empty(np.diff(ends)[wanted].sum(), dtype), 0, 0
    for chunk in members(name):
        check(chunk)
        stop = start + len(chunk)
        first, last = np.searchsorted(ends, (start, stop - 1), side="right")
        lengths = np.diff(ends[first - 1 : last + 1].clip(start, stop))
        if stop > ends[-1]:
            raise ValueError("it has more entries than its rows")
        own = chunk[np.repeat(wanted[first - 1 : last], lengths)]
        result[filled : filled + len(own)] = own
        start, filled = stop, filled + len(own)
    if start < ends[-1]:
        raise ValueError("it has fewer entries than its rows")
    return result


def _parts(values: Any) -> list[Any]:
    return [values[start : start + CHUNK] for start in range(0, len(values), CHUNK)]


def read_matrix(
    source: Source, key: str, pixels: Grid, stokes: range, order: Order, *, iau: bool
) -> MatrixRows:
    """The rows of these `pixels` and `stokes` parameters."""
    label, sphere = f"{source} (`{key}`)", pixels.sphere
    if isinstance(source, Path) and "noiseweighted" in source.name:
        raise InputError(
            f"{label} is noise-weighted, by its name. Coadd and de-weight it with TOAST's "
            "toast_obsmatrix_coadd, and give the result."
        )

    def places(indices: Indices) -> Places:
        component, own = np.divmod(indices, order.size)
        return Places(component, order.pixels(own))

    def check_values(chunk: Any) -> None:
        if chunk.dtype.kind not in "iuf" or not np.isfinite(chunk).all():
            raise InputError(
                f"{label} holds NaN, or other values that are no finite real numbers. Make "
                "it again, without the pixels that could not be solved."
            )

    def check_indices(chunk: Any) -> None:
        if chunk.dtype.kind not in "iu" or chunk.min() < 0 or chunk.max() >= size:
            raise ValueError("it has columns beyond its shape")

    with _opened(source, key, label) as members:
        size = _size(members, label, order, stokes)
        ends = np.concatenate(list(members("indptr"))).astype(np.int64, copy=False)
        if len(ends) != size + 1 or ends[0] or np.any(ends[1:] < ends[:-1]):
            raise ValueError("its rows are out of order")
        own, wanted = order.places(pixels.pixels), np.zeros(size, bool)
        wanted[np.add.outer(np.array(stokes) * order.size, own[own >= 0])] = True
        wanted &= ends[1:] > ends[:-1]
        starts = np.cumsum(np.append(0, np.diff(ends)[wanted]))
        index = np.int32 if max(starts[-1], size) < 2**31 else np.int64
        indices = _kept(members, "indices", ends, wanted, check_indices, index)
        values = _kept(members, "data", ends, wanted, check_values, float)
    used = np.zeros(size, bool)
    for part in _parts(indices):
        used[part] = True
    rows, columns = places(np.flatnonzero(wanted)), places(np.flatnonzero(used))
    number = np.cumsum(used, dtype=index) - 1
    for part, own in zip(_parts(indices), _parts(values)):
        if iau:
            own[part >= 2 * order.size] *= -1
        part[:] = number[part]
    if iau:
        values[starts[np.searchsorted(rows.stokes, 2)] :] *= -1
    shape = len(rows.pixels), len(columns.pixels)
    return MatrixRows(
        sparse.csr_array((values, indices, starts.astype(index)), shape), rows, columns, sphere
    )
