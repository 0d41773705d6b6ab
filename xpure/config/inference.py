"""The keys that interpret band powers and leave them as they are. `xpure infer` takes these."""

from contextlib import suppress
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, TypeAdapter, ValidationError

from xpure import limits
from xpure.config.values import MultipoleRange, OneOrMore, Section, Text, Whole, suggest

Formalism = Literal["standard", "pure", "hybrid", "quadratic"]
SACC_FILES = ("plain", "bbpower", "mflike")


class Covariance(Section):
    """`probes` stands here beside `use`, but only a run can change it."""

    probes: Annotated[Whole, Field(ge=0, le=limits.PROBES)] = 0
    use: Literal["trace", "monte_carlo"] | None = None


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
