"""The keys of a map's filter and templates."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from xpure import limits
from xpure.config.masks import OwnMask
from xpure.config.values import (
    Columns,
    Convention,
    File,
    FileOrSection,
    MapFileKeys,
    Name,
    NonNegative,
    Ordering,
    Section,
    StokesFile,
    Text,
    Whole,
)
from xpure.sources import is_array, map_dimensions

# The kinds of filter that each further key goes with.
GOES_WITH = {
    "apply": ("ring_polynomial", "matrix", "fourier"),
    "mask": ("ring_polynomial", "fourier"),
    "ordering": ("matrix",),
    "convention": ("matrix",),
    "bins": ("transfer",),
    "cross": ("transfer",),
    "weighting": ("transfer",),
}


class FilterSimulations(Section):
    """Simulated maps before and after a filter, from which its response is measured."""

    input: StokesFile
    output: StokesFile


class FourierCut(Section):
    """The wavenumbers along x and y below which the Fourier modes of a CAR map are cut."""

    lx: NonNegative = 0
    ly: NonNegative = 0


class FilterSettings(Section):
    """The filter that a map has been through, given in exactly one of five ways.

    With `apply`, the map's files are not filtered yet, and xpure filters them.
    """

    ring_polynomial: Annotated[Whole, Field(ge=0, le=limits.POLYNOMIAL_DEGREE)] | None = None
    matrix: File | None = None
    fourier: FourierCut | None = None
    transfer: File | None = None
    simulations: FilterSimulations | None = None
    apply: bool = False
    mask: OwnMask = None
    ordering: Ordering | None = None
    convention: Convention | None = None
    bins: File | None = None
    cross: dict[Name, File] | None = None
    weighting: Literal["Dl", "Cl"] | None = None

    one_of = "ring_polynomial", "matrix", "fourier", "transfer", "simulations"

    @property
    def kind(self) -> str:
        """The key that gives the filter."""
        return next(key for key in self.one_of if getattr(self, key) is not None)

    @property
    def has_operator(self) -> bool:
        """Whether xpure can apply this kind of filter to a map."""
        return self.kind in GOES_WITH["apply"]

    @model_validator(mode="after")
    def _fitting(self) -> Self:
        """Refuse keys that do not go with this kind of filter, and an empty cut."""
        for key, kinds in GOES_WITH.items():
            if getattr(self, key) and self.kind not in kinds:
                raise ValueError(
                    f"`{key}` goes with `{'` or `'.join(kinds)}`, not `{self.kind}`. Remove it."
                )
        if self.fourier is not None and not (self.fourier.lx or self.fourier.ly):
            raise ValueError("`fourier` removes nothing. Give it `lx`, `ly` or both, above 0.")
        return self


class Template(MapFileKeys):
    """A map whose amplitude is fitted to the data and removed."""

    file: StokesFile
    columns: Annotated[Columns, Field(min_length=1, max_length=3)] | None = None
    unit: Text | None = None
    convention: Convention | None = None


def _several(value: Any) -> Any:
    """Return a list of templates, from one or from an array that stacks several."""
    if is_array(value):
        return list(value) if map_dimensions(value, 1) > 2 else [value]
    return [value] if isinstance(value, str | Path | Mapping) else value


TemplateList = Annotated[
    tuple[Annotated[Template, FileOrSection], ...],
    BeforeValidator(_several),
    Field(max_length=limits.TEMPLATES),
]
