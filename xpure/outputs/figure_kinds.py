"""The kinds of figure, and what a run must have for each. This needs no matplotlib."""

from xpure.records.results import NEEDS_ERRORS

FIGURES = {
    "spectra": "data, realisations or a theory",
    "errors": f"`theory`, and {NEEDS_ERRORS}",
    "correlation": NEEDS_ERRORS,
    "windows": "window_previews.fits",
    "grid": "data, realisations or a theory",
    "nulls": f"data, and enough of {NEEDS_ERRORS}",
    "fit": "data and `fit`",
    "noise": "`noise: from_splits`",
    "transfer": "a `filter`, `templates` or `remove`",
}
