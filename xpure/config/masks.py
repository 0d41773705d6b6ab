"""The keys of a mask."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from xpure import limits
from xpure.config.values import (
    File,
    FileKeys,
    FileOrSection,
    MapFileKeys,
    NonNegative,
    Place,
    Positive,
    ScalarMap,
    Seed,
    Text,
    Whole,
)


class Cap(Place):
    """A circular patch around a place."""

    radius_deg: Annotated[Positive, Field(le=180)]


class Square(Place):
    """A square patch around a place."""

    side_deg: Annotated[Positive, Field(lt=180)]


class Holes(FileKeys):
    """Discs cut out of a mask: `count` of them at random, or those of a catalogue.

    `radius_arcmin` overrides a catalogue's radii.
    """

    count: Annotated[Whole, Field(ge=0, le=limits.HOLES)] | None = None
    file: File | None = None
    radius_arcmin: Annotated[Positive, Field(le=5400)] | None = None
    seed: Seed = 1

    one_of = "count", "file"

    @model_validator(mode="after")
    def _radius_known(self) -> Self:
        if self.count is not None and self.radius_arcmin is None:
            raise ValueError("`count` needs `radius_arcmin`. Add it.")
        return self


class Footprint(MapFileKeys):
    """A map of hits, weights or variances. The mask keeps only where it is above 0."""

    file: File
    column: Text | None = None


class MaskSettings(ScalarMap):
    """A mask: at most one file or shape, cut to a footprint, less its holes.

    `threshold` is a share of the mask's peak. It keeps out the ringing of a smoothed mask.
    """

    cap: Cap | None = None
    square: Square | None = None
    footprint: Annotated[Footprint, FileOrSection] | None = None
    threshold: Annotated[NonNegative, Field(lt=1)] = 1e-3
    holes: Annotated[Holes, FileOrSection] | None = None

    exclusive = (("file", "cap", "square", "balloon"),)

    @property
    def has_shape(self) -> bool:
        """Whether a file, a cap, a square or the balloon scan is given."""
        return any(getattr(self, key) is not None for key in self.exclusive[0])


# A `mask` key, which may be absent, or just a file.
OwnMask = Annotated[MaskSettings, FileOrSection] | None
