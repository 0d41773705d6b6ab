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
from xpure.sphere.grids.car import Car
from xpure.sphere.grids.grid import Grid
from xpure.sphere.grids.healpix import Healpix
from xpure.sphere.grids.pixelisation import Pixelisation

CHUNK = 1 << 16  # entries
SAMPLED_ROWS = 200
MEMBERS = ("format", "shape", "indptr", "indices", "data")
SAVE_AGAIN = "Save it with scipy.sparse.save_npz(path, matrix.tocsr())."

# Gives the values of one of MEMBERS, in chunks. Row i of a CSR matrix has the entries from
# indptr[i] up to indptr[i + 1]; `indices` holds their columns, and `data` their values.
Members = Callable[[str], Iterator[Any]]


class Places(NamedTuple):
    """What some rows or columns stand for: 0, 1 or 2 for I, Q or U, and the pixel."""

    stokes: Indices
    pixels: Pixels

    def on(self, grid: Grid) -> Indices:
        """Return their indices in the flattened T, Q and U of a grid that holds them."""
        return self.stokes * grid.size + np.searchsorted(grid.pixels, self.pixels)


@dataclass(frozen=True, eq=False)
class MatrixRows:
    """Some rows of an observation matrix, in the COSMO convention.

    Empty rows, and the columns that no row uses, are left out.
    """

    matrix: sparse.csr_array
    rows: Places
    columns: Places
    sphere: Pixelisation

    @cached_property
    def grid(self) -> Grid:
        """The pixels of all its rows and columns."""
        return Grid(self.sphere, np.union1d(self.rows.pixels, self.columns.pixels))

    @property
    def mixes_u(self) -> bool:
        """Whether it takes U into T or Q, or those into U. Only then does its convention matter."""
        probe = np.random.default_rng(0).uniform(1, 2, len(self.columns.stokes))
        from_u, in_u = self.columns.stokes == 2, self.rows.stokes == 2
        of_u, of_others = self.matrix @ (probe * from_u), self.matrix @ (probe * ~from_u)
        return bool(of_u[~in_u].any() or of_others[in_u].any())

    @property
    def gain(self) -> float:
        """The power that white noise keeps in the rows that keep most, from a sample of them."""
        sample = self.matrix[:: self.matrix.shape[0] // SAMPLED_ROWS + 1]
        return float(np.quantile(sample.multiply(sample).sum(axis=1), 5 / 6))  # amid any one block


@dataclass(frozen=True)
class HealpixOrder:
    """The order of the pixels in a HEALPix file, as a Box is that of an image."""

    sphere: Healpix
    nested: bool

    @property
    def size(self) -> int:
        """The number of pixels in the file."""
        return self.sphere.size

    def places(self, pixels: Pixels) -> Indices:
        """Return the places of these RING pixels in the file."""
        return self.sphere.to_nested(pixels) if self.nested else pixels

    def pixels(self, places: Indices) -> Pixels:
        """Return the RING pixels at these places of the file."""
        return self.sphere.from_nested(places) if self.nested and len(places) else places


Order = HealpixOrder | Box


def order_of(sphere: Pixelisation, box: Box | None, ordering: str | None, key: str) -> Order:
    """Return the order in which a matrix numbers its pixels. `key` is that of the filter.

    CAR pixels follow the image `box`, or without one the whole sky as pixell lays it out.
    """
    if isinstance(sphere, Car):
        return box or Box.whole(sphere)
    assert isinstance(sphere, Healpix)
    if ordering is None:
        raise InputError(
            f"`{key}`: a `matrix` does not state the order of its pixels. Set `ordering` to ring "
            "or nested; TOAST's default is nested."
        )
    if ordering == "nested" and sphere.nside & (sphere.nside - 1):
        raise InputError(f"`{key}.matrix` cannot be nested at {sphere}. Check its `ordering`.")
    return HealpixOrder(sphere, ordering == "nested")


def _chunks(archive: zipfile.ZipFile, label: str, name: str) -> Iterator[Any]:
    """Read one array of an .npz, flattened, in chunks."""
    stream: IO[bytes]
    with archive.open(f"{name}.npy") as stream:
        if npy.read_magic(stream) == (1, 0):
            shape, _, dtype = npy.read_array_header_1_0(stream)
        else:
            shape, _, dtype = npy.read_array_header_2_0(stream)
        if dtype.hasobject:
            raise InputError(f"{label} holds Python objects, which are never loaded. {SAVE_AGAIN}")
        for start in range(0, prod(shape), CHUNK):
            count = min(CHUNK, prod(shape) - start)
            yield np.frombuffer(stream.read(count * dtype.itemsize), dtype, count)


def _in_memory(source: InMemory, label: str) -> Members:
    """Return the members of a matrix in memory, in chunks as those of a file are."""
    if getattr(source.values, "ndim", 0) != 2 or source.values.dtype.kind not in "iuf":
        raise InputError(f"{label} is no matrix of real numbers. Give a SciPy sparse array.")
    matrix = sparse.csr_array(source.values)
    return lambda name: iter(_parts(np.atleast_1d(getattr(matrix, name))))


@contextmanager
def _opened(source: Source, key: str, label: str) -> Iterator[Members]:
    """Yield the members of a matrix. A ValueError from reading them reports a damaged file."""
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
    """Return the side of the matrix, which must span I, Q and U, or I if no more is wanted."""
    if next(members("format")).astype(str)[0] != "csr":
        raise InputError(f"{label} is no sparse matrix in the CSR format. {SAVE_AGAIN}")
    shape = tuple(map(int, next(members("shape"))))
    if shape not in [(n * order.size,) * 2 for n in (3, 1) if n >= stokes.stop]:
        nside = isqrt(shape[0] // 36)
        hint = f", as for Nside {nside}" if shape == (36 * nside**2,) * 2 else ""
        raise InputError(
            f"{label} is {' x '.join(map(str, shape))}{hint}, but "
            f"I, Q and U at {order.sphere} need {3 * order.size} on each side. Give the matrix "
            "of this map, over all pixels of its file."
        )
    return shape[0]


def _read_entries(
    members: Members,
    name: str,
    ends: Indices,
    wanted: Flags,
    check: Callable[[Any], None],
    dtype: type,
) -> Any:
    """Read the entries of the `wanted` rows from one member, and `check` every chunk of it.

    `ends` is the matrix's indptr.
    """
    result = np.empty(np.diff(ends)[wanted].sum(), dtype)
    start = filled = 0  # the entries read so far, and those kept
    for chunk in members(name):
        check(chunk)
        stop = start + len(chunk)
        # The rows that reach into this chunk, and how many entries of it each has.
        first, last = np.searchsorted(ends, (start, stop - 1), side="right")
        lengths = np.diff(ends[first - 1 : last + 1].clip(start, stop))
        if stop > ends[-1]:
            raise ValueError("it has more entries than its rows")
        entries = chunk[np.repeat(wanted[first - 1 : last], lengths)]
        result[filled : filled + len(entries)] = entries
        start, filled = stop, filled + len(entries)
    if start < ends[-1]:
        raise ValueError("it has fewer entries than its rows")
    return result


def _parts(values: Any) -> list[Any]:
    """Return views of an array in chunks."""
    return [values[start : start + CHUNK] for start in range(0, len(values), CHUNK)]


def read_matrix(
    source: Source, key: str, pixels: Grid, stokes: range, order: Order, *, iau: bool
) -> MatrixRows:
    """Read the rows of these `pixels` and `stokes` parameters (0, 1, 2 for I, Q, U).

    The whole matrix is never held. One in the `iau` convention has its rows and columns of U
    negated.
    """
    label = f"{source} (`{key}`)"
    if isinstance(source, Path) and "noiseweighted" in source.name:
        raise InputError(
            f"{label} is noise-weighted, by its name. Coadd and de-weight it with TOAST's "
            "toast_obsmatrix_coadd, and give the result."
        )

    def places(indices: Indices) -> Places:
        component, in_file = np.divmod(indices, order.size)
        return Places(component, order.pixels(in_file))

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
        in_file = order.places(pixels.pixels)  # -1 outside an image
        wanted = np.zeros(size, bool)
        wanted[np.add.outer(np.array(stokes) * order.size, in_file[in_file >= 0])] = True
        wanted &= ends[1:] > ends[:-1]
        starts = np.cumsum(np.append(0, np.diff(ends)[wanted]))
        index_type = np.int32 if max(starts[-1], size) < 2**31 else np.int64
        indices = _read_entries(members, "indices", ends, wanted, check_indices, index_type)
        values = _read_entries(members, "data", ends, wanted, check_values, float)
    used = np.zeros(size, bool)
    for part in _parts(indices):
        used[part] = True
    rows, columns = places(np.flatnonzero(wanted)), places(np.flatnonzero(used))
    # The used columns are numbered anew, in place and in chunks to spare memory.
    new_column = np.cumsum(used, dtype=index_type) - 1
    for part, entries in zip(_parts(indices), _parts(values)):
        if iau:
            entries[part >= 2 * order.size] *= -1  # the columns of U
        part[:] = new_column[part]
    if iau:
        values[starts[np.searchsorted(rows.stokes, 2)] :] *= -1  # the rows of U
    matrix = sparse.csr_array(
        (values, indices, starts.astype(index_type)), shape=(len(rows.pixels), len(columns.pixels))
    )
    return MatrixRows(matrix, rows, columns, pixels.sphere)
