"""The keys of a mask."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from xpure import limits
from xpure.config.values import (
    File,
    FileOrSection,
    NonNegative,
    Ordering,
    Place,
    Positive,
    ScalarMap,
    Section,
    Seed,
    Text,
    Whole,
)


class Cap(Place):
    radius_deg: Annotated[Positive, Field(le=180)]


class Square(Place):
    side_deg: Annotated[Positive, Field(lt=180)]


class Holes(Section):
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


class Footprint(Section):
    file: File
    column: Text | None = None
    ordering: Ordering | None = None


class MaskSettings(ScalarMap):
    cap: Cap | None = None
    square: Square | None = None
    footprint: Annotated[Footprint, FileOrSection] | None = None
    threshold: Annotated[NonNegative, Field(lt=1)] = 1e-3
    holes: Annotated[Holes, FileOrSection] | None = None

    exclusive = (("file", "cap", "square", "balloon"),)

    @property
    def has_shape(self) -> bool:
        return any(getattr(self, key) is not None for key in self.exclusive[0])


OwnMask = Annotated[MaskSettings, FileOrSection] | None
