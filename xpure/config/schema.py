"""The config, as typed records. docs/config.md describes every key."""

from contextlib import suppress
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    TypeAdapter,
    ValidationError,
    model_validator,
)

from xpure import limits
from xpure.config.filters import GOES_WITH, FilterSettings, TemplateList
from xpure.config.groups import check_groups, expand_groups
from xpure.config.inference import Formalism, InferenceConfig
from xpure.config.instrument import BandpassFile, Beam
from xpure.config.masks import MaskSettings, OwnMask
from xpure.config.noise import Noise
from xpure.config.sky import Foregrounds, NameOrSection, Theory
from xpure.config.values import (
    AnyCase,
    Columns,
    Convention,
    File,
    FileKeys,
    FileOrSection,
    Files,
    Folder,
    MapFileKeys,
    Multipole,
    Name,
    NonNegative,
    OneOrMore,
    Positive,
    Section,
    Seed,
    StokesFile,
    Text,
    Whole,
    suggest,
)
from xpure.errors import InputError
from xpure.names import roles_of, tracers_of


class Bins(FileKeys):
    """The bands of l, from their edges, one width or a file."""

    edges: (
        Annotated[tuple[Multipole, ...], OneOrMore, Field(max_length=limits.BANDS + 1)] | None
    ) = None
    lmin: Multipole | None = None
    width: Annotated[Whole, Field(ge=1)] | None = None
    file: File | None = None
    weighting: Literal["Dl", "Cl"] = "Dl"
    guard: bool = True

    one_of = "edges", "width", "file"

    @model_validator(mode="after")
    def _lmin_with_width(self) -> Self:
        if self.lmin is not None and self.width is None:
            raise ValueError("`lmin` goes with `width`. With `edges` or `file`, remove it.")
        return self


class MaskWindow(Section):
    """A window that is the mask itself."""

    kind: Literal["mask"] = "mask"
    mask: OwnMask = None


class AnalyticWindow(Section):
    """A window that tapers the mask to 0 over a given length."""

    kind: Literal["analytic"]
    profile: Literal["C1", "C2"] = "C1"
    length_arcmin: Annotated[Positive, Field(le=10800)]
    hole_length_arcmin: Annotated[Positive, Field(le=10800)] | None = None
    inverse_noise: bool = False
    mask: OwnMask = None


def _count_or(*words: str) -> BeforeValidator:
    """Return a validator that takes a whole number from 1, or one of these words."""

    def parse(value: Any) -> int | str:
        with suppress(ValidationError):
            return TypeAdapter(Annotated[Whole, Field(ge=1)]).validate_python(value)
        if str(value).lower() not in words:
            raise ValueError(f"should be a whole number from 1, or {' or '.join(words)}.")
        return str(value).lower()

    return BeforeValidator(parse)


class OptimalWindow(Section):
    """Windows optimised for each band's pure B modes (Grain et al. 2012, section IV A)."""

    kind: Literal["optimal", "optimal_harmonic"]
    bands_per_set: Annotated[int | Literal["auto"], _count_or("auto")] = 1
    tolerance: Annotated[Positive, Field(lt=1)] | None = None
    max_iterations: Annotated[Whole, Field(ge=1, le=limits.ITERATIONS)] = 300
    mask: OwnMask = None


class FilesWindow(MapFileKeys):
    """Windows read from files: W0, and perhaps its spin-1 and spin-2 derivatives."""

    kind: Literal["files"]
    spin0: Files
    spin1: Files | None = None
    spin2: Files | None = None
    column: Text | None = None

    @model_validator(mode="after")
    def _matching(self) -> Self:
        """Refuse lists of files that do not make whole sets of windows."""
        if (self.spin1 is None) != (self.spin2 is None):
            raise ValueError("give both `spin1` and `spin2`, or neither to have them derived.")
        if any(len(files) != len(self.spin0) for files in (self.spin1, self.spin2) if files):
            raise ValueError("`spin0`, `spin1` and `spin2` must list equally many files.")
        return self


AnyWindow = MaskWindow | AnalyticWindow | OptimalWindow | FilesWindow
Window = Annotated[AnyWindow, Field(discriminator="kind")]
# A role is a key of `Windows`. One that the config leaves out takes the window of another.
ROLE_FALLBACK = {"temperature": "standard", "standard_b": "standard", "pure_e": "pure"}


class Windows(Section):
    """The window for each role: T, and E and B as standard or as pure fields."""

    standard: Window | None = None
    pure: Window | None = None
    temperature: Window | None = None
    standard_b: Window | None = None
    pure_e: Window | None = None


class TopWindows(Windows):
    """The windows of all maps that have none of their own, and whether to save windows."""

    save: bool = False


class MapSettings(MapFileKeys):
    """One map: its files, and the beam, noise and filter that it was made with."""

    file: StokesFile | None = None
    columns: Annotated[Columns, Field(min_length=1, max_length=3)] | None = None
    fields: Literal["TQU", "T", "QU"] | None = None
    unit: Text | None = None
    convention: Convention | None = None
    bad_pixels: Literal["refuse", "mask"] = "refuse"
    remove: Literal["monopole", "dipole"] | None = None
    premultiplied: bool = False
    filter: FilterSettings | None = None
    templates: TemplateList | None = None
    beam: Annotated[Beam, FileOrSection] | None = None
    noise: Noise | None = None
    mask: OwnMask = None
    windows: Windows | None = None
    simulations: StokesFile | None = None
    frequency_ghz: Positive | None = None
    bandpass: Annotated[BandpassFile, FileOrSection] | None = None
    splits: None = None  # `expand_groups` has made maps of any value
    add_noise: bool = False
    simulated_beam: Annotated[Beam, FileOrSection] | None = None
    simulated_noise: Noise | None = None

    @property
    def has_noise_model(self) -> bool:
        """Whether its noise is described by more than simulations."""
        return self.noise is not None and self.noise.has_model

    @property
    def has_noise_from_splits(self) -> bool:
        """Whether its noise is measured from the differences of its group's splits."""
        return self.noise is not None and bool(self.noise.from_splits)


class Simulations(Section):
    """How many Monte Carlo realisations are run, and whether one stands in for the data."""

    count: Annotated[Whole, Field(ge=0, le=limits.REALISATIONS)] | None = None
    seed: Seed = 1
    mock_data: bool = False


class Coupling(Section):
    """Whether the unbinned coupling is written, and how precisely filters are probed."""

    write_unbinned: bool = False
    precision: Annotated[NonNegative, Field(le=10)] = 0.1


class Quadratic(Section):
    """The resolution and the highest l of the quadratic estimator."""

    nside: Annotated[Whole, Field(ge=1, le=limits.NSIDE)] | None = None
    lmax: Multipole | None = None


class Convert(Section):
    """Whether inputs may be brought to the run's Nside, and to which frame."""

    nside: bool = False
    frame: Annotated[Literal["galactic", "equatorial", "ecliptic"], AnyCase] | None = None


class Parallel(Section):
    """The size of a team: the ranks that share a map."""

    ranks_per_task: Annotated[int | Literal["auto", "all"], _count_or("auto", "all")] = "auto"


class CarGrid(Section):
    """A plate carrée grid, by the size of its pixels and the placing of its rings."""

    resolution_arcmin: Positive
    rings: Annotated[Literal["fejer1", "clenshaw_curtis"], AnyCase] = "fejer1"


class GridSettings(Section):
    """The pixels of a run, where they are not those of HEALPix."""

    car: CarGrid


def _empty_sections(maps: Any) -> Any:
    """Return `maps` with an empty section for each map that is a bare name."""
    return {k: {} if v is None else v for k, v in maps.items()} if isinstance(maps, dict) else maps


class MeasurementConfig(Section):
    """The keys that take maps to band powers and their covariances."""

    output: Folder | None = None
    cache: Folder | None = None
    nside: Annotated[Whole, Field(ge=1, le=limits.NSIDE)] | None = None
    grid: GridSettings | None = None
    lmax: Multipole | None = None
    lmax_signal: Multipole | None = None
    formalisms: Annotated[tuple[Formalism, ...], OneOrMore, Field(min_length=1)] = ("hybrid",)
    quadratic: Quadratic | None = None
    pixel_window: bool = True
    bins: Annotated[Bins, FileOrSection]
    mask: OwnMask = None
    windows: TopWindows = TopWindows()
    shared_weights: bool = False
    maps: Annotated[
        dict[Name, Annotated[MapSettings, FileOrSection]],
        BeforeValidator(_empty_sections),
        Field(min_length=1, max_length=limits.MAPS),
    ]
    splits: dict[Name, Annotated[tuple[Name, ...], OneOrMore]] = Field(
        default_factory=dict, max_length=limits.MAPS
    )
    split_differences: Literal["all", "neighbours"] | None = None
    pairs: Literal["all", "coadds"] = "all"
    theory: Annotated[Theory, FileOrSection, NameOrSection] | None = None
    foregrounds: Foregrounds = Foregrounds()
    simulations: Simulations = Simulations()
    coupling: Coupling = Coupling()
    convert: Convert = Convert()
    parallel: Parallel = Parallel()


def _first_given(masks: dict[str, MaskSettings | None]) -> tuple[str, MaskSettings] | None:
    """Return the first of these keys that has a mask, with that mask."""
    return next(((key, mask) for key, mask in masks.items() if mask is not None), None)


class Config(InferenceConfig, MeasurementConfig):
    """A whole config."""

    exclusive = (("nside", "grid"),)
    _expand_groups = model_validator(mode="before")(expand_groups)

    @property
    def coadded(self) -> dict[str, tuple[str, ...]]:
        """The groups that take the place of their maps."""
        return self.splits if self.pairs == "coadds" else {}

    @property
    def measuring_noise(self) -> dict[str, tuple[str, ...]]:
        """The groups whose noise is `from_splits`."""
        return {
            group: members
            for group, members in self.splits.items()
            if all(self.maps[name].has_noise_from_splits for name in members)
        }

    def groups_of(self, name: str) -> list[str]:
        """Return the groups of splits that a map is in."""
        return [group for group, members in self.splits.items() if name in members]

    def listed_as(self, name: str, names: dict[str, Any], key: str) -> str | None:
        """Return the name under which a map is in `names`: its own, or else its group's.

        `key` is the setting that holds them. A name that is neither a map nor a group is refused.
        """
        known = [*self.maps, *self.splits]
        if unknown := [word for word in names if word not in known]:
            raise InputError(
                f"`{key}` has `{unknown[0]}`, which is no map. {suggest(unknown[0], known)}"
            )
        return next((word for word in (name, *self.groups_of(name)) if word in names), None)

    @model_validator(mode="after")
    def _consistent_names(self) -> Self:
        """Refuse names that would clash in the output files, and malformed groups."""
        if len(set(self.formalisms)) < len(self.formalisms):
            raise ValueError("`formalisms` lists one twice. Remove the repeat.")
        names = [name.upper() for name in (*self.maps, *self.splits)]
        if len(set(names)) < len(names):
            raise ValueError("names under `maps` and `splits` must differ in more than case.")
        listed = list(tracers_of(self.maps, self.coadded))
        pairs = [f"{a}_x_{b}".upper() for i, a in enumerate(listed) for b in listed[i:]]
        if len(set(pairs)) < len(pairs):
            raise ValueError("two pairs of `maps` would share a name. Rename the maps with `_x`.")
        check_groups(self.splits, list(self.maps))
        return self

    def roles(self, name: str, fields: str) -> list[str]:
        """Return the roles of the windows that a map with these fields needs.

        Templates of Q and U are fitted under the standard window, whatever the formalisms.
        """
        fitted = ["standard"] if self.maps[name].templates and "E" in fields else []
        return list(dict.fromkeys(roles_of(self.formalisms, fields) + fitted))

    def window(self, name: str, role: str) -> tuple[str, AnyWindow]:
        """Return the key that settles a map's window in this role, and the window."""
        for key, section in (
            (f"maps.{name}.windows", self.maps[name].windows),
            ("windows", self.windows),
        ):
            if getattr(section, role, None) is not None:
                return f"{key}.{role}", getattr(section, role)
        if role in ROLE_FALLBACK:
            return self.window(name, ROLE_FALLBACK[role])
        return f"windows.{role}", OptimalWindow(kind="optimal") if role == "pure" else MaskWindow()

    def mask_of(self, name: str, role: str) -> tuple[str, MaskSettings]:
        """Return the key that settles the mask under a map's window, and the mask."""
        key, window = self.window(name, role)
        masks = {
            f"{key}.mask": getattr(window, "mask", None),
            f"maps.{name}.mask": self.maps[name].mask,
            "mask": self.mask,
        }
        return _first_given(masks) or ("mask", MaskSettings())

    def filter_mask(self, name: str) -> tuple[str, MaskSettings] | None:
        """Return the key that settles the mask that a map's filter is fitted over, and the mask.

        Return None if the map has no filter of such a kind, or the config no mask for it.
        """
        settings = self.maps[name].filter
        if settings is None or settings.kind not in GOES_WITH["mask"]:
            return None
        return _first_given(
            {
                f"maps.{name}.filter.mask": settings.mask,
                f"maps.{name}.mask": self.maps[name].mask,
                "mask": self.mask,
            }
        )
