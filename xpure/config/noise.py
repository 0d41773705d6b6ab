"""The keys of a map's noise."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from xpure.config.values import (
    Columns,
    Convention,
    File,
    FileKeys,
    FileOrSection,
    MapFileKeys,
    NonNegative,
    Number,
    Positive,
    ScalarMap,
    Section,
    StokesFile,
    Text,
)


class Hits(ScalarMap):
    """A map of hit counts: a file, or the built-in balloon scan."""

    one_of = "file", "balloon"


class Levels(Section):
    """White-noise levels: T for temperature, and P for each of Q and U."""

    T: NonNegative
    P: NonNegative


# A single number stands for both levels.
NoiseLevel = Annotated[
    Levels, BeforeValidator(lambda v: {"T": v, "P": v} if isinstance(v, str | int | float) else v)
]


class CovarianceFile(MapFileKeys):
    """A file of the noise covariance of T, Q and U in each pixel, or of its inverse."""

    file: File
    columns: Columns | None = None
    unit: Text | None = None
    convention: Convention | None = None


class Knee(Section):
    """Red noise, which multiplies the white spectrum by 1 + (l / ell)^alpha."""

    ell: Annotated[Positive, Field(le=100_000)]
    alpha: Number

    @model_validator(mode="after")
    def _red(self) -> Self:
        """Refuse a slope that is not red, or is too steep."""
        if not -8 <= self.alpha < 0:
            raise ValueError(
                f"`alpha` is {self.alpha:g}. The red part goes as (l / ell)^alpha, so give a "
                "negative slope, down to -8."
            )
        return self


class Knees(Section):
    """The knees of temperature and of polarisation."""

    T: Knee | None = None
    P: Knee | None = None


def _for_both(knee: Any) -> Any:
    """Return a single knee as that of both T and P."""
    return knee if isinstance(knee, dict) and knee.keys() & {"T", "P"} else {"T": knee, "P": knee}


class SpectrumFile(FileKeys):
    """A file of noise spectra N_l. They are `deconvolved` if the map's beam is divided out."""

    file: File
    column: Annotated[Columns, Field(min_length=1, max_length=3)] | None = None
    deconvolved: bool | None = None
    quantity: Literal["Dl", "Cl"] | None = None
    unit: Text | None = None


class NoiseSettings(Section):
    """A map's noise: at most one model, and perhaps files of noise simulations.

    Hits say how the noise varies over the sky, and `depth_at` says where the stated level then
    holds.
    """

    uK_arcmin: NoiseLevel | None = None
    uK_per_hit: NoiseLevel | None = None
    covariance: Annotated[CovarianceFile, FileOrSection] | None = None
    ivar: Annotated[CovarianceFile, FileOrSection] | None = None
    spectrum: Annotated[SpectrumFile, FileOrSection] | None = None
    # False becomes None, so that it does not exclude another model.
    from_splits: Annotated[bool | None, AfterValidator(lambda on: on or None)] = None
    knee: Annotated[Knees, BeforeValidator(_for_both)] | None = None
    hits: Annotated[Hits, FileOrSection] | None = None
    polarisation_hits: Annotated[Hits, FileOrSection] | None = None
    depth_at: Literal["rms", "mean_hits", "most_hits"] = "rms"
    simulations: StokesFile | None = None

    exclusive = (("uK_arcmin", "uK_per_hit", "covariance", "ivar", "spectrum", "from_splits"),)

    @property
    def has_model(self) -> bool:
        """Whether the noise is described by more than simulations."""
        return any(getattr(self, key) for key in self.exclusive[0])

    @model_validator(mode="after")
    def _complete(self) -> Self:
        """Refuse noise that is not described, and keys that do not go with its model."""
        has_hits = self.hits or self.polarisation_hits
        if not (self.has_model or self.simulations):
            raise ValueError(f"needs one of {', '.join(f'`{key}`' for key in self.exclusive[0])}.")
        if has_hits and (self.covariance or self.ivar or not self.has_model):
            raise ValueError(
                "hits go with `uK_arcmin`, `uK_per_hit`, `spectrum` or `from_splits`. Use one of "
                "these, or remove the hits."
            )
        if self.knee and not (self.uK_arcmin or self.uK_per_hit or self.covariance or self.ivar):
            raise ValueError(
                "`knee` goes with a white level: `uK_arcmin`, `uK_per_hit`, `covariance` or "
                "`ivar`. Use one of these, or remove it."
            )
        if self.depth_at != "rms" and not (has_hits and (self.uK_arcmin or self.spectrum)):
            raise ValueError("`depth_at` needs `hits`, and `uK_arcmin` or `spectrum`. Add them.")
        return self


def _word(noise: Any) -> Any:
    """Return the section that the short form `noise: from_splits` stands for."""
    if isinstance(noise, str) and noise != "from_splits":
        raise ValueError(
            f"should be from_splits, or keys as in {{uK_arcmin: 5}}, not {noise!r:.60}."
        )
    return {noise: True} if isinstance(noise, str) else noise


Noise = Annotated[NoiseSettings, BeforeValidator(_word)]
