"""The keys of the sky: the theory and the foregrounds."""

from typing import Annotated, Literal, Self, get_args

from pydantic import BeforeValidator, Field, model_validator

from xpure.config.values import (
    Columns,
    File,
    FileKeys,
    Multipole,
    Name,
    NonNegative,
    Number,
    Section,
    Text,
)

TheoryName = Literal["wmap7", "planck2018"]
# The bare name of a built-in theory stands for a section that has only `name`.
NameOrSection = BeforeValidator(
    lambda v: {"name": v} if isinstance(v, str) and v in get_args(TheoryName) else v
)
Frequency = Annotated[Number, Field(ge=0.01, le=10_000)]  # in GHz
Index = Annotated[Number, Field(ge=-10, le=10)]  # of a power law, in l or in frequency


class SpectraFile(FileKeys):
    """A file of power spectra, and how to read it."""

    file: File | None = None
    columns: Columns | None = None
    quantity: Literal["Dl", "Cl"] | None = None
    unit: Text | None = None
    lmax: Multipole | None = None


class Theory(SpectraFile):
    """The spectra of the CMB, built in or from a file, and a rotation of its polarisation."""

    name: TheoryName | None = None
    r: NonNegative | None = None
    rotation_deg: Annotated[Number, Field(ge=-180, le=180)] = 0

    one_of = "name", "file"
    exclusive = ("r", "file"), ("name", "columns"), ("name", "quantity"), ("name", "unit")


class PowerLaw(Section):
    """One spectrum of a foreground: D_l = amplitude (l / 80)^alpha, in uK^2."""

    amplitude: Number
    alpha: Index


class Galactic(Section):
    """The spectra of a Galactic foreground at its pivot frequency."""

    TT: PowerLaw | None = None
    EE: PowerLaw | None = None
    BB: PowerLaw | None = None
    TE: PowerLaw | None = None
    TB: PowerLaw | None = None
    EB: PowerLaw | None = None

    @property
    def laws(self) -> dict[str, PowerLaw]:
        """The power laws that are given, by the names of their spectra."""
        return {name: law for name, law in self if isinstance(law, PowerLaw)}

    @model_validator(mode="after")
    def _has_power(self) -> Self:
        if not self.laws:
            raise ValueError("needs a spectrum, as in BB: {amplitude: 28, alpha: -0.16}.")
        return self


class Dust(Galactic):
    """Thermal dust, which emits as a modified black body."""

    pivot_ghz: Frequency = 353
    beta: Index = 1.54
    temperature_K: Annotated[Number, Field(ge=1, le=1000)] = 20


class Synchrotron(Galactic):
    """Synchrotron, which emits as a power law in frequency."""

    pivot_ghz: Frequency = 23
    beta: Index = -3


class Component(SpectraFile):
    """A further component of the sky: its spectra, and its `scale` in each map or group."""

    scale: dict[Name, Number]

    one_of = ("file",)


class Foregrounds(Section):
    """All that the sky holds beside the CMB."""

    dust: Dust | None = None
    synchrotron: Synchrotron | None = None
    correlation: Annotated[Number, Field(ge=-1, le=1)] = 0
    components: Annotated[dict[Name, Component], Field(max_length=8)] = Field(default_factory=dict)

    @property
    def galactic(self) -> dict[str, Dust | Synchrotron]:
        """Those of dust and synchrotron that are given, by name."""
        return {name: value for name, value in self if isinstance(value, Dust | Synchrotron)}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        """Refuse a correlation that lacks a partner, and names that a fit needs for itself."""
        if self.correlation and len(self.galactic) < 2:
            raise ValueError("`correlation` is between `dust` and `synchrotron`. Give both.")
        if taken := self.components.keys() & {"r", "A_lens", "dust", "synchrotron"}:
            raise ValueError(f"`{taken.pop()}` names a parameter of `fit`. Rename that component.")
        return self
