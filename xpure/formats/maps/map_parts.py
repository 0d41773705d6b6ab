"""T, Q and U in a file each, seen as one file."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xpure.arrays import Pixels, RealMap
from xpure.errors import InputError
from xpure.formats.fits_file import plain
from xpure.formats.maps.map_columns import STOKES
from xpure.formats.maps.map_file import Column, MapFile


def _column_of(file: MapFile, letter: str) -> Column:
    """The one of that name, or else the first. Writers call a lone column T, whatever it holds."""
    named = {x: [c for c in file.columns if plain(c.name) in STOKES[x]] for x in STOKES}
    others = [c.name for x in "QU" if x != letter for c in named[x]]
    if not named[letter] and (others or (len(file.columns) > 1 and len(named["T"]) != 1)):
        raise InputError(
            f"{file.label} stands for {letter}, but its columns are {', '.join(file.names)}. List "
            "the files in the order T, Q, U, each with one of the three."
        )
    return replace((named[letter] or named["T"] or file.columns)[0], name=letter)


def _has_q(file: MapFile) -> bool:
    return any(plain(name) in STOKES["Q"] for name in file.names)


class MapParts(MapFile):
    def __init__(self, files: Sequence[MapFile]) -> None:
        self._files, last = dict(zip("TQU"[-len(files) :], files)), files[-1]
        super().__init__(" + ".join(str(file.path) for file in files), last.key)
        frames = {file.frame for file in files} - {None}
        conventions = {
            file.convention_card(): file.cards for file in files if file.convention_card()
        }
        if len({file.sphere for file in files}) > 1 or len(frames) > 1 or len(conventions) > 1:
            raise InputError(f"{self.label} differ in pixels, frame or POLCCONV. Check the list.")
        self.sphere, self.box, self.nested = last.sphere, last.box, last.nested
        self.frame, self.default_convention = next(iter(frames), None), last.default_convention
        self.cards = next(iter(conventions.values()), {})
        self.columns = [_column_of(file, letter) for letter, file in self._files.items()]
        q, u = files[-2:]
        if _has_q(u) and not _has_q(q):
            raise InputError(
                f"{q.label} stands for Q, but {u.path} has the column of that name. List a file "
                "for each of T, Q and U: one that holds both Q and U comes twice."
            )
        read = {(f.path, replace(c, name="")) for f, c in zip(files, self.columns)}
        if len(read) < len(files):
            raise InputError(f"{self.label} give the same column twice. Check the list.")

    @property
    def layout(self) -> str:
        return self._files["U"].layout

    def warn_of_convention(self) -> None:
        self._files["U"].warn_of_convention()

    def _nonzero(self, columns: Sequence[Column], share: slice) -> tuple[Pixels, RealMap]:
        raise NotImplementedError("only maps come in parts, and they are read under a mask")

    def take(self, columns: Sequence[Column], pixels: Pixels) -> RealMap:
        return np.vstack([self._files[column.name].take([column], pixels) for column in columns])
