"""The keys that interpret band powers and leave them as they are. `xpure infer` takes these."""

from contextlib import suppress
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, TypeAdapter, ValidationError, model_validator

from xpure import limits
from xpure.config.values import MultipoleRange, OneOrMore, Section, Text, Whole, suggest

Formalism = Literal["standard", "pure", "hybrid", "quadratic"]
SACC_FILES = ("plain", "bbpower", "mflike")
USUAL_PRECISION = 0.05
PROBE_COUNT: TypeAdapter[int] = TypeAdapter(Annotated[Whole, Field(ge=0, le=limits.PROBES)])


def _probes(value: Any) -> int | str:
    if value == "auto":
        return "auto"
    try:
        return PROBE_COUNT.validate_python(value)
    except ValidationError:
        raise ValueError(f"should be auto, or a whole number from 0 to {limits.PROBES}.") from None


class Covariance(Section):
    """`probes` and `precision` stand here beside `use`, but only a run can change them."""

    probes: Annotated[int | Literal["auto"], BeforeValidator(_probes)] = 0
    precision: Annotated[float, Field(ge=0.002, le=0.3)] | None = None
    use: Literal["trace", "monte_carlo", "conditioned"] | None = None

    @model_validator(mode="after")
    def _precision_is_used(self) -> Self:
        if self.precision is not None and self.probes != "auto":
            raise ValueError("`precision` is for `probes: auto`. Set that, or remove it.")
        return self

    @property
    def least_probes(self) -> int:
        """The probes that every band gets. Two are the fewest that show their scatter."""
        return 2 if self.probes == "auto" else self.probes

    @property
    def wanted_precision(self) -> float | None:
        """The share of an error bar to which automatic probes have to know it."""
        return (self.precision or USUAL_PRECISION) if self.probes == "auto" else None


class Fit(MultipoleRange):
    parameters: Annotated[tuple[Text, ...], OneOrMore, Field(min_length=1)]
    formalism: Literal[Formalism, "combined"] | None = None


def _sacc_files(value: Any) -> bool | tuple[str, ...]:
    with suppress(ValidationError):
        return TypeAdapter(bool).validate_python(value)
    words = [str(word).lower() for word in (value if isinstance(value, list | tuple) else [value])]
    if unknown := [word for word in words if word not in SACC_FILES]:
        raise ValueError(f"should be true, false or a list. {suggest(unknown[0], SACC_FILES)}")
    return tuple(dict.fromkeys(words))


class InferenceConfig(Section):
    """All that inference, the exports and the report see of a config."""

    covariance: Covariance = Covariance()
    null_tests: MultipoleRange = MultipoleRange()
    rotation: MultipoleRange = MultipoleRange()
    fit: Fit | None = None
    sacc: Annotated[bool | tuple[str, ...], BeforeValidator(_sacc_files)] = False
    plots: bool = True

    @property
    def sacc_files(self) -> tuple[str, ...]:
        """Return the kinds of SACC file to write."""
        if isinstance(self.sacc, tuple):
            return self.sacc
        return ("plain",) if self.sacc else ()
