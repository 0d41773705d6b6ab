"""The keys of a map's noise."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from xpure.config.values import (
    Columns,
    Convention,
    File,
    FileOrSection,
    NonNegative,
    Number,
    Ordering,
    Positive,
    ScalarMap,
    Section,
    StokesFile,
    Text,
)


class Hits(ScalarMap):
    one_of = "file", "balloon"


class Levels(Section):
    T: NonNegative
    P: NonNegative


NoiseLevel = Annotated[
    Levels, BeforeValidator(lambda v: {"T": v, "P": v} if isinstance(v, str | int | float) else v)
]


class CovarianceFile(Section):
    file: File
    columns: Columns | None = None
    unit: Text | None = None
    convention: Convention | None = None
    ordering: Ordering | None = None


class Knee(Section):
    ell: Annotated[Positive, Field(le=100_000)]
    alpha: Number

    @model_validator(mode="after")
    def _red(self) -> Self:
        if not -8 <= self.alpha < 0:
            raise ValueError(
                f"`alpha` is {self.alpha:g}. The red part goes as (l / ell)^alpha, so give a "
                "negative slope, down to -8."
            )
        return self


class Knees(Section):
    T: Knee | None = None
    P: Knee | None = None


def _for_both(knee: Any) -> Any:
    return knee if isinstance(knee, dict) and knee.keys() & {"T", "P"} else {"T": knee, "P": knee}


class SpectrumFile(Section):
    file: File
    quantity: Literal["Dl", "Cl"] | None = None
    unit: Text | None = None


class NoiseSettings(Section):
    uK_arcmin: NoiseLevel | None = None
    uK_per_hit: NoiseLevel | None = None
    covariance: Annotated[CovarianceFile, FileOrSection] | None = None
    ivar: Annotated[CovarianceFile, FileOrSection] | None = None
    spectrum: Annotated[SpectrumFile, FileOrSection] | None = None
    from_splits: Annotated[bool | None, AfterValidator(lambda on: on or None)] = None
    knee: Annotated[Knees, BeforeValidator(_for_both)] | None = None
    hits: Annotated[Hits, FileOrSection] | None = None
    polarisation_hits: Annotated[Hits, FileOrSection] | None = None
    depth_at: Literal["rms", "mean_hits", "most_hits"] = "rms"
    simulations: StokesFile | None = None

    exclusive = (("uK_arcmin", "uK_per_hit", "covariance", "ivar", "spectrum", "from_splits"),)

    @property
    def has_model(self) -> bool:
        return any(getattr(self, key) for key in self.exclusive[0])

    @model_validator(mode="after")
    def _complete(self) -> Self:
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
    if isinstance(noise, str) and noise != "from_splits":
        raise ValueError(
            f"should be from_splits, or keys as in {{uK_arcmin: 5}}, not {noise!r:.60}."
        )
    return {noise: True} if isinstance(noise, str) else noise


Noise = Annotated[NoiseSettings, BeforeValidator(_word)]
