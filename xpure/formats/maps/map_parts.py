"""T, Q and U in a file each, seen as one file."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xpure.arrays import Pixels, RealMap
from xpure.errors import InputError
from xpure.formats.maps.cards import is_set
from xpure.formats.maps.map_columns import stokes_letter
from xpure.formats.maps.map_file import Column, MapFile


def _named(file: MapFile, letter: str) -> list[Column]:
    """Return the columns whose names spell this one of T, Q and U."""
    return [column for column in file.columns if stokes_letter(column.name) == letter]


def _column_of(file: MapFile, letter: str) -> Column:
    """Return the column for T, Q or U under that name: the one so named, or else the only map.

    Writers call a lone column T, whatever it holds.
    """
    if named := _named(file, letter):
        return replace(named[0], name=letter)
    candidates = _named(file, "T") or file.columns
    if _named(file, "Q") or _named(file, "U") or len(candidates) > 1:
        raise InputError(
            f"{file.label} stands for {letter}, but its columns are {', '.join(file.names)}. List "
            "the files in the order T, Q, U, each with one of the three."
        )
    return replace(candidates[0], name=letter)


class MapParts(MapFile):
    """The files of T, Q and U, or of Q and U, which must agree in pixels, frame and convention."""

    def __init__(self, files: Sequence[MapFile]) -> None:
        q, u = files[-2:]
        super().__init__(" + ".join(str(file.path) for file in files), u.key)
        self._files = dict(zip("TQU"[-len(files) :], files))
        frames = {file.frame for file in files} - {None}
        conventions = {
            file.convention_card(): file.cards for file in files if file.convention_card()
        }
        if len({file.sphere for file in files}) > 1 or len(frames) > 1 or len(conventions) > 1:
            raise InputError(f"{self.label} differ in pixels, frame or POLCCONV. Check the list.")
        self.sphere, self.box, self.nested = u.sphere, u.box, u.nested
        self.default_convention = u.default_convention
        self.frame = next(iter(frames), None)
        self.has_default_axes = all(file.has_default_axes for file in files)
        self.cards = dict(next(iter(conventions.values()), {}))
        self.cards["WEIGHTED"] = any(is_set(file.cards, "WEIGHTED") for file in files)
        self.columns = [_column_of(file, letter) for letter, file in self._files.items()]
        if _named(u, "Q") and not _named(q, "Q"):
            raise InputError(
                f"{q.label} stands for Q, but {u.path} has the column of that name. List a file "
                "for each of T, Q and U: one that holds both Q and U comes twice."
            )
        distinct = {(file.path, replace(c, name="")) for file, c in zip(files, self.columns)}
        if len(distinct) < len(files):
            raise InputError(f"{self.label} give the same column twice. Check the list.")

    @property
    def layout(self) -> str:
        """How the file of U holds its pixels, in words for the log."""
        return self._files["U"].layout

    def warn_of_convention(self) -> None:
        """Warn if the file of U leaves its sign in doubt."""
        self._files["U"].warn_of_convention()

    def _nonzero(self, columns: Sequence[Column], share: slice) -> tuple[Pixels, RealMap]:
        raise NotImplementedError("only maps come in parts, and they are read under a mask")

    def take(self, columns: Sequence[Column], pixels: Pixels) -> RealMap:
        """Read (columns, pixels), each column from its own file."""
        return np.vstack([self._files[column.name].take([column], pixels) for column in columns])
