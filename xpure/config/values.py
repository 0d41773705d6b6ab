"""The base of all config sections, and the types of single values.

YAML scalars arrive as text and take the type of their key. So `1e-3` is a number, `010` is ten,
and a map may be called `090` or `no`.
"""

import difflib
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    SerializationInfo,
    ValidationInfo,
    model_validator,
)

from xpure import limits
from xpure.sources import InMemory, Source, StokesSource, holds_arrays, is_array


def suggest(word: str, choices: Iterable[str]) -> str:
    """Return a sentence that names the choice nearest to a wrong word, or else all of them."""
    by_lower = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(word.lower(), by_lower, n=1, cutoff=0.5)
    if nearest:
        return f"Did you mean `{by_lower[nearest[0]]}`?"
    return f"Choose from: {', '.join(by_lower.values())}."


class Section(BaseModel):
    """A frozen section of the config, which refuses unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)
    one_of: ClassVar[Sequence[str]] = ()  # exactly one of these keys is needed
    exclusive: ClassVar[Sequence[Sequence[str]]] = ()  # at most one key of each of these lists

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        """Refuse unknown keys, and drop empty ones so that they take their defaults."""
        if isinstance(data, Mapping):
            for key in data:
                if key not in cls.model_fields:
                    raise ValueError(f"unknown key `{key}`. {suggest(str(key), cls.model_fields)}")
            return {key: value for key, value in data.items() if value is not None}
        return data

    @model_validator(mode="after")
    def _forms(self) -> Self:
        """Check the keys that are listed in `one_of` and `exclusive`."""
        for keys in (self.one_of, *self.exclusive):
            given = [key for key in keys if getattr(self, key) is not None]
            if len(given) > 1:
                raise ValueError(f"`{given[0]}` and `{given[1]}` exclude each other. Keep one.")
            if keys is self.one_of and keys and not given:
                raise ValueError(f"needs one of {', '.join(f'`{key}`' for key in keys)}.")
        return self


def _number(value: Any) -> Any:
    """Prepare a number: refuse true and false, and accept Fortran's D and a typeset minus."""
    if isinstance(value, bool):
        raise ValueError(f"should be a number, not {value}.")
    if isinstance(value, str):
        value = re.sub(r"(?<=[\d.])[dD](?=[+-]?\d)", "e", value.replace("−", "-"))
    return value


def _whole_number(value: Any) -> Any:
    """Prepare a whole number, which may be written as 1e3."""
    value = _number(value)
    if isinstance(value, str) and re.fullmatch(r"[\d.]+[eE][+-]?\d{1,2}", value):
        return float(value)
    return value


def _path(value: Any, info: ValidationInfo) -> Path:
    """Return an absolute path, counted from the config's folder."""
    if not isinstance(value, str | os.PathLike):
        # Python's own spellings, as in <object at 0x...>, mean nothing to the writer of a config.
        if isinstance(value, int | float | list | dict) and "<" not in repr(value):
            raise ValueError(f"should be a path, not {value!r:.60}.")
        raise ValueError("should be a path.")
    if "\0" in str(value):
        raise ValueError("a path cannot hold a NUL character.")
    folder = (info.context or {}).get("folder", Path.cwd())
    return (folder / os.path.expanduser(value)).absolute()  # noqa: PTH111  (leaves an unknown ~name)


def _source(value: Any, info: ValidationInfo) -> Source:
    """Return a path, or an array that stands for a file where the caller allows arrays."""
    if not holds_arrays(value):
        return _path(value, info)
    if not (info.context or {}).get("arrays"):
        raise ValueError("only xpure.analyse takes an array. Call that, or give a file.")
    return InMemory(value)


def _stokes_source(value: Any, info: ValidationInfo) -> StokesSource:
    """Return one source, or the paths of T, Q and U, or of Q and U, in that order."""
    if isinstance(value, Mapping) and "".join(sorted(value)) in ("QTU", "QU"):
        value = [value[letter] for letter in "TQU" if letter in value]
    if holds_arrays(value) or not isinstance(value, list | tuple | Mapping):
        return _source(value, info)
    if isinstance(value, Mapping) or len(value) not in (2, 3):
        raise ValueError(
            "should be one file, or those of T, Q and U, or of Q and U, in that order."
        )
    return tuple(_path(item, info) for item in value)


def _dump_source(source: StokesSource, info: SerializationInfo) -> Any:
    """Return the text for a source. The dump's context may be a function that gives it."""
    text = info.context or str
    return tuple(map(text, source)) if isinstance(source, tuple) else text(source)


def _name(value: str) -> str:
    """Return a name, if it is fit for FITS headers and file names."""
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.+-]*", value) or len(value) > limits.NAME_LENGTH:
        raise ValueError(
            f"{value!r} cannot be a name, as names go into FITS headers and file names. Use up to "
            f"{limits.NAME_LENGTH} ASCII letters, digits and _ . + -, a letter or digit first."
        )
    return value


def _text(value: Any) -> Any:
    """Return a number as text, so that a map or a column may be called 150."""
    return str(value) if isinstance(value, int | float) and not isinstance(value, bool) else value


def _listed(value: Any) -> Any:
    """Return a single value or an array as a list."""
    if hasattr(value, "tolist"):
        return value.tolist()
    return [value] if isinstance(value, str | int | Path) else value


def _lower(value: Any) -> Any:
    return value.lower() if isinstance(value, str) else value


Number = Annotated[float, BeforeValidator(_number)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Whole = Annotated[int, BeforeValidator(_whole_number)]
Seed = Annotated[Whole, Field(ge=0, lt=2**63)]
Multipole = Annotated[Whole, Field(ge=2, le=limits.MULTIPOLE + 1)]
Folder = Annotated[Path, BeforeValidator(_path)]
File = Annotated[Source, PlainValidator(_source), PlainSerializer(_dump_source)]
StokesFile = Annotated[StokesSource, PlainValidator(_stokes_source), PlainSerializer(_dump_source)]
Text = Annotated[str, BeforeValidator(_text)]
Name = Annotated[Text, AfterValidator(_name)]
OneOrMore = BeforeValidator(_listed)
Files = Annotated[
    tuple[File, ...],
    BeforeValidator(lambda v: [v] if is_array(v) else _listed(v)),
    Field(min_length=1),
]
# A bare path or array stands for a section that has only `file`.
FileOrSection = BeforeValidator(
    lambda v: {"file": v} if isinstance(v, str | Path) or holds_arrays(v) else v
)
AnyCase = BeforeValidator(_lower)
Ordering = Annotated[Literal["ring", "nested"], AnyCase]
Convention = Annotated[Literal["cosmo", "iau"], AnyCase]
Columns = Annotated[tuple[Text, ...], OneOrMore]


class Place(Section):
    """A position on the sky."""

    lon_deg: Annotated[Number, Field(ge=-360, le=360)] = 0
    lat_deg: Annotated[Number, Field(ge=-90, le=90)] = 0


class FileKeys(Section):
    """What any section with a `file` can say: which `extension` of it is meant."""

    extension: Text | None = None


class MapFileKeys(FileKeys):
    """The same for a file of maps, with the order of its HEALPix pixels."""

    ordering: Ordering | None = None


class ScalarMap(MapFileKeys):
    """One column of a map file, or the built-in balloon scan."""

    file: File | None = None
    column: Text | None = None
    balloon: Place | None = None


class MultipoleRange(Section):
    """Optional limits on the multipoles that a test or a fit uses."""

    lmin: Annotated[Whole, Field(ge=0)] | None = None
    lmax: Multipole | None = None
