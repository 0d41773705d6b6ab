"""From the WCS of an image to its place on a CAR grid, or the reason why it has none."""

import warnings
from fractions import Fraction
from typing import Any

import numpy as np

from xpure import limits
from xpure.errors import InputError
from xpure.sphere.grids.box import AXES, Box
from xpure.sphere.grids.car import Car
from xpure.sphere.grids.pixelisation import Pixelisation

SLACK = 0.01  # pixels, for headers with few digits
OFFSETS = 1000  # the longitude of the first pixel is a simple fraction of a pixel
REPROJECT = "Bring it to a geometry from pixell.enmap.fullsky_geometry, or a cut of one"


def wcs_of(cards: Any, label: str) -> Any:
    """Return the WCS of the first two axes of a header."""
    from astropy.wcs import WCS  # slow to import

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of the small repairs that it makes
            return WCS(cards, naxis=2)
    except Exception as error:  # wcslib has many kinds
        reason = str(error).strip().splitlines()[-1]
        raise InputError(f"{label} has a broken WCS: {reason} Write it again.") from None


def _frame(wcs: Any, label: str) -> str:
    """Return the frame that the axes name, and refuse any projection but CAR."""
    kinds = list(wcs.wcs.ctype)
    for frame, axes in AXES.items():
        if kinds == [f"{axis}-CAR" for axis in axes]:
            return frame
    raise InputError(
        f"{label} has the axes {' and '.join(kind or 'unnamed' for kind in kinds)}, but only "
        f"HEALPix and CAR pixels can be analysed, as RA---CAR and DEC--CAR. {REPROJECT}."
    )


def whole_steps(span_deg: float, step_deg: float, subject: str, remedy: str) -> int:
    """Return the number of pixels in a span, and refuse a step that does not divide it.

    `subject` and `remedy` are for the message.
    """
    count = span_deg / abs(step_deg) if step_deg else np.inf
    if count / span_deg > limits.MULTIPOLE / 180:
        raise InputError(f"{subject} is under the limit of 0.33 arcmin. Use larger pixels.")
    if abs(count - round(count)) > SLACK or count < 2:
        raise InputError(
            f"{subject} is {60 * abs(step_deg):.8g} arcmin, which does not divide {span_deg:g} "
            f"degrees into whole pixels. {remedy}."
        )
    return round(count)


def locate(wcs: Any, shape: tuple[int, ...], label: str) -> tuple[Box, str]:
    """Return the box of an image of shape (ny, nx), and its frame.

    Its rows must be the rings of a Clenshaw-Curtis or Fejer-1 grid. Columns that repeat others are
    left out.
    """
    frame = _frame(wcs, label)
    wcs = wcs.deepcopy()
    wcs.wcs.set()  # which brings the units to degrees
    (dx, shear), (turn, dy) = wcs.pixel_scale_matrix
    x0, y0 = wcs.wcs.crpix - 1
    lon0, lat0 = wcs.wcs.crval
    is_turned = np.hypot(shear, turn) > 1e-9 * abs(dx) or wcs.wcs.lonpole % 360
    if is_turned or abs(lat0) > 1e-9 or wcs.wcs.latpole < 0:
        cause = f"its CRVAL2 is {lat0:g}, not 0" if abs(lat0) > 1e-9 else "its axes are turned"
        raise InputError(f"the rows of {label} are no parallels, as {cause}. {REPROJECT}.")
    nphi = whole_steps(360, dx, f"the step in longitude of {label}", REPROJECT)
    steps = whole_steps(180, dy, f"the step in latitude of {label}", REPROJECT)
    signs = -int(np.sign(dy)), int(np.sign(dx))  # 1 if the axes run south and east
    from_pole = steps / 2 - signs[0] * y0  # of the first row, in steps
    halves = round(2 * from_pole)
    if abs(from_pole - halves / 2) > SLACK:
        raise InputError(
            f"the rows of {label} miss the poles by {from_pole % 1:.3g} of a step, where 0 "
            f"(Clenshaw-Curtis) or 0.5 (Fejer-1) is needed to weigh them. {REPROJECT}. Downgrading "
            "keeps only Fejer-1 grids valid."
        )
    # The longitude of the first column, in pixels.
    east = Fraction(lon0 * nphi / 360 - signs[1] * x0).limit_denominator(OFFSETS)
    sphere = Car(steps, nphi, has_poles=halves % 2 == 0, offset=float(east % 1))
    box = Box(
        sphere,
        shape=(shape[0], min(shape[1], nphi)),
        corner=(halves // 2, east // 1 % nphi),
        signs=signs,
    )
    if box.rings.min() < 0 or box.rings.max() >= sphere.ring_count:
        raise InputError(f"{label} has rows beyond a pole. Cut them off.")
    return box, frame


def mismatch(ours: Pixelisation, theirs: Pixelisation) -> str | None:
    """Return why CAR pixels cannot join others, and the remedy; or None if both are HEALPix."""
    if isinstance(ours, Car) and isinstance(theirs, Car):
        shift = abs((ours.offset - theirs.offset + 0.5) % 1 - 0.5)
        how = f", by {shift:.3g} of a pixel in longitude" if str(ours) == str(theirs) else ""
        return (
            f"These grids do not line up{how}. Use cuts of one geometry, as pixell.enmap.project "
            "makes them; `grid` is not needed beside files."
        )
    if isinstance(ours, Car) or isinstance(theirs, Car):
        return (
            "HEALPix and CAR cannot be mixed. Bring masks and weights to the pixels of the maps, "
            "with pixell.reproject; `nside` and `grid` are not needed beside files."
        )
    return None
