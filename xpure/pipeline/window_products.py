"""The windows of a run, as pictures and as HEALPix files."""

from pathlib import Path
from typing import Any

import numpy as np

from xpure.config.load import dump_yaml
from xpure.estimator.design import BandWindows, Design, WindowSet
from xpure.formats import result_files as files
from xpure.formats.atomic import write_text
from xpure.formats.healpix_file import write_map
from xpure.formats.result_files import Writer
from xpure.pipeline.sources import FRAME_LETTERS
from xpure.pipeline.survey import Survey
from xpure.sphere.projection import flat_view

PREVIEWED_WINDOWS = 4


def write_previews(writer: Writer, survey: Survey, design: Design) -> None:
    """Small flat pictures of the windows, from which the figures can be drawn again."""
    places, half_width = flat_view(survey.grid)
    bands = survey.bands
    first, last = bands.reported.start, bands.reported.stop - 1
    distinct: dict[BandWindows, tuple[str, str]] = {}
    for name, roles in zip(survey.maps, design.windows):
        for role in sorted(roles, key=lambda role: role not in ("standard", "pure")):
            distinct.setdefault(roles[role], (name, role))
    shown = list(dict.fromkeys(name for name, _ in distinct.values()))[:PREVIEWED_WINDOWS]
    extensions = []
    for windows, (name, role) in distinct.items():
        for band in sorted({first, min(first + 1, last), last}) if windows.varies else [first]:
            if name in shown:
                terms = windows.sets[band].terms.values()
                pictures = np.array(
                    [np.where(places >= 0, w[places].real, 0) for w in terms], np.float32
                )
                span = (
                    f"{bands.edges[band]} to {bands.edges[band + 1] - 1}"
                    if windows.varies
                    else "all"
                )
                extensions.append(
                    files.image(
                        f"{name}/{role}/{band}",
                        pictures,
                        "",
                        MAP=name,
                        ROLE=role,
                        ELL=span,
                        HALFSIZE=half_width,
                    )
                )
    writer.write("window_previews.fits", extensions)


def write_windows(writer: Writer, survey: Survey, design: Design, output: Path) -> None:
    """Partial-sky HEALPix files, and the config lines that read them back from `output`."""
    folder, cards = writer.folder / "windows", writer.provenance()
    if survey.sources.frame is not None:
        cards["COORDSYS"] = FRAME_LETTERS[survey.sources.frame]
    written: dict[WindowSet, dict[str, str]] = {}
    listing: dict[str, Any] = {}
    for name, roles in zip(survey.maps, design.windows):
        listing[name] = {"windows": {}}
        for role, windows in roles.items():
            for band, window_set in enumerate(windows.sets):
                if window_set in written:
                    continue
                stem = f"{name}_{role}" + (
                    f"_l{survey.bands.edges[band]}" if windows.varies else ""
                )
                written[window_set] = {}
                for k, w in window_set.terms.items():
                    path = folder / f"{stem}_spin{k}.fits"
                    columns = {"REAL": w.real, "IMAGINARY": w.imag} if k else {"WINDOW": w}
                    write_map(path, survey.grid, columns, cards, partial=True)
                    written[window_set][f"spin{k}"] = str(output / "windows" / path.name)
            entries = [written[s] for s in (windows.sets if windows.varies else windows.sets[:1])]
            listing[name]["windows"][role] = {"kind": "files"} | {
                k: [e[k] for e in entries] for k in entries[0]
            }
    write_text(folder / "windows.yaml", dump_yaml({"maps": listing}))
