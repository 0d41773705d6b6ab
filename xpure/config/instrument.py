"""The keys of a map's beam and bandpass."""

from typing import Annotated, Any, Literal

from pydantic import SerializerFunctionWrapHandler, model_serializer

from xpure.config.values import AnyCase, File, FileKeys, Multipole, NonNegative, Text


class Beam(FileKeys):
    """A beam, from the width of a Gaussian or from a file of B_l."""

    fwhm_arcmin: NonNegative | None = None
    file: File | None = None
    column: Text | None = None
    quantity: Literal["amplitude", "power"] | None = None
    normalise: bool | None = None
    lmax: Multipole | None = None

    one_of = "fwhm_arcmin", "file"


class BandpassFile(FileKeys):
    """A file of transmissions, the `unit` of its frequencies, and what they are a `response` to."""

    file: File
    column: Text | None = None
    unit: Text | None = None
    response: Annotated[Literal["intensity", "rayleigh_jeans", "cmb"], AnyCase] | None = None

    @model_serializer(mode="wrap")
    def _bare_file(self, dump: SerializerFunctionWrapHandler) -> Any:
        """Write a lone `file` as its bare path, which is the form that the ids of runs hash."""
        keys = dump(self)
        return keys["file"] if self.model_fields_set == {"file"} else keys
