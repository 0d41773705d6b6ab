"""Band powers, windows, beams and covariance in the SACC format."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from xpure.arrays import Array
from xpure.estimator.bands import Bands
from xpure.formats.atomic import atomic_path

LETTERS = {"T": "0", "E": "e", "B": "b"}


@dataclass(frozen=True, eq=False)
class Tracer:
    name: str
    fields: str
    beam: Array
    frequency_ghz: float | None


@dataclass(frozen=True, eq=False)
class PairData:
    """`values` is (spectrum, band), and `windows` (spectrum, band, spectrum, l)."""

    first: str
    second: str
    spectra: tuple[str, ...]
    values: Array
    windows: Array


def _tracer_name(name: str, field: str) -> str:
    return f"{name}_s{0 if field == 'T' else 2}"


def write_sacc(
    path: Path,
    bands: Bands,
    tracers: Iterable[Tracer],
    pairs: Iterable[PairData],
    covariance: Array | None,
    metadata: Mapping[str, Any],
) -> None:
    """SACC has one window for each data point, so only a spectrum's response to itself is kept."""
    import sacc  # an optional dependency

    data = sacc.Sacc()
    data.metadata.update(metadata)
    for tracer in tracers:
        for row, field, quantity in ((0, "T", "cmb_temperature"), (1, "E", "cmb_polarization")):
            if field not in tracer.fields:
                continue
            beam = tracer.beam[row]
            properties = {
                "spin": 2 * row,
                "ell": np.arange(len(beam)),
                "beam": beam,
                "map_unit": "uK_CMB",
            }
            if tracer.frequency_ghz is not None:
                properties |= {"nu": np.array([tracer.frequency_ghz]), "bandpass": np.ones(1)}
            kind = "Map" if tracer.frequency_ghz is None else "NuMap"
            data.add_tracer(kind, _tracer_name(tracer.name, field), quantity=quantity, **properties)
    centres = (bands.ell_min + bands.ell_max) / 2
    for pair in pairs:
        for i, (x, y) in enumerate(tuple(spectrum) for spectrum in pair.spectra):
            ends = [(pair.first, x), (pair.second, y)]
            if y == "T" and x != "T":  # likelihood codes expect the temperature first
                ends.reverse()
            weights = pair.windows[i, :, i]
            data.add_ell_cl(
                "cl_" + "".join(LETTERS[field] for _, field in ends),
                *(_tracer_name(*end) for end in ends),
                centres,
                pair.values[i],
                window=sacc.BandpowerWindow(np.arange(weights.shape[1]), weights.T.copy()),
            )
    if covariance is not None:
        data.add_covariance(covariance)
    with atomic_path(path) as temporary:
        data.save_fits(str(temporary), overwrite=True)
