"""Band powers, windows, beams and covariance in the SACC format."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from xpure.formats.atomic import atomic_path
from xpure.formats.result_files import FORMAT_VERSION
from xpure.names import pair_name
from xpure.records.results import Results
from xpure.records.survey import Survey, SurveyMap

LETTERS = {"T": "0", "E": "e", "B": "b"}
COPIES = 5  # of a file's contents, which the sacc package holds while it writes


def sacc_bytes(survey: Survey) -> dict[str, float]:
    """The memory for writing one formalism's file, and the size of all."""
    points = survey.spectrum_count * survey.bands.reported_count
    size = 8 * points * (survey.lmax_signal + 1 + points * bool(survey.sampling.errors_from))
    return {"root_work": COPIES * size, "written": size * len(survey.formalisms)}


def _tracer_name(name: str, field: str) -> str:
    return f"{name}_s{0 if field == 'T' else 2}"


def write_sacc(path: Path, results: Results, formalism: str, maps: Mapping[str, SurveyMap]) -> None:
    """SACC has one window for each data point, so only a spectrum's response to itself is kept."""
    import sacc  # an optional dependency

    data = sacc.Sacc()
    cards = {"FORMAT": FORMAT_VERSION, **results.cards, "FORMALSM": formalism}
    data.metadata.update({f"xpure_{key.lower()}": value for key, value in cards.items()})
    for name, entry in maps.items():
        for row, field, quantity in ((0, "T", "cmb_temperature"), (1, "E", "cmb_polarization")):
            if field not in entry.channel.fields:
                continue
            beam = entry.beam[row]
            properties = {
                "spin": 2 * row,
                "ell": np.arange(len(beam)),
                "beam": beam,
                "map_unit": "uK_CMB",
            }
            if entry.frequency_ghz is not None:
                properties |= {"nu": np.array([entry.frequency_ghz]), "bandpass": np.ones(1)}
            kind = "Map" if entry.frequency_ghz is None else "NuMap"
            data.add_tracer(kind, _tracer_name(name, field), quantity=quantity, **properties)
    for a, b in results.pairs:
        table = results.spectra(formalism, a, b)
        windows = results.product(formalism, "bandpower_windows")[pair_name(a, b)].values
        for i, spectrum in enumerate(results.spectrum_names(a, b)):
            ends = [(a, spectrum[0]), (b, spectrum[1])]
            if spectrum in ("ET", "BT"):  # likelihood codes expect the temperature first
                ends.reverse()
            data.add_ell_cl(
                "cl_" + "".join(LETTERS[field] for _, field in ends),
                *(_tracer_name(*end) for end in ends),
                np.array(table["ELL"]),
                np.array(table[spectrum]),
                window=sacc.BandpowerWindow(
                    np.arange(windows.shape[3]), windows[i, :, i].T.astype(float)
                ),
            )
    if results.errors_from is not None:
        data.add_covariance(results.covariance(formalism).matrix)
    with atomic_path(path) as temporary:
        data.save_fits(str(temporary), overwrite=True)
