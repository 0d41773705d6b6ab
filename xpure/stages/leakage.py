"""How much a pure window that was not optimised lets E leak into B. Runs on the root."""

import logging
from collections.abc import Sequence

import numpy as np

from xpure.arrays import BandPowers, Spectra
from xpure.estimator.decoupling import Decoupler
from xpure.names import FORMALISM_ROLES, PURE_ROLES
from xpure.records.survey import Survey
from xpure.sky.theory import built_in
from xpure.windows.recipes import Optimised

log = logging.getLogger(__name__)

TOLERATED_RISE = 0.2


def _sky(survey: Survey) -> Spectra:
    """The theory, or without one the standard model."""
    if survey.sky is not None:
        return survey.rotated_sky
    sky = built_in("planck2018", 0)[..., : survey.lmax_signal + 1]
    return np.pad(sky, ((0, 0), (0, 0), (0, survey.lmax_signal + 1 - sky.shape[2])))


def error_rise(decoupler: Decoupler, sky: Spectra, others: BandPowers) -> BandPowers:
    """The share by which leaked E raises each reported BB error.

    `others` is the pseudo-BB of all but the sky. An error goes as the pseudo-spectrum. Leaked power
    lies in few modes, on the edge of the mask, so the true rise is, if anything, larger.
    """
    blocks = decoupler.blocks("BB")
    rest = np.maximum(blocks["BB"] @ sky[2, 2] + others, 1e-300)
    return (blocks["EE"] @ sky[1, 1] / rest)[decoupler.design.bands.reported]


def check_leakage(
    survey: Survey, decouplers: Sequence[Decoupler], bias: BandPowers, data: BandPowers | None
) -> None:
    """`bias` and `data` are binned pseudo-spectra (mode, mode, band)."""
    design, formalism = decouplers[0].design, decouplers[0].formalism
    role, bands = FORMALISM_ROLES[formalism]["B"], design.bands
    own = (decoupler for decoupler in decouplers if decoupler.pair.auto and role in PURE_ROLES)
    rises = {}
    for decoupler, (name, entry) in zip(own, survey.maps.items()):
        if role not in entry.windows or isinstance(entry.windows[role][0], Optimised):
            continue
        sky, mode = _sky(survey), design.modes[design.mode(formalism, decoupler.pair.first, "B")]
        others = bias[mode, mode]
        if data is not None and entry.keeps_noise_bias:  # then only the map tells its noise
            blocks = decoupler.blocks("BB")
            others = np.maximum(
                data[mode, mode] - blocks["EE"] @ sky[1, 1] - blocks["BB"] @ sky[2, 2], 0
            )
        rises[name] = error_rise(decoupler, sky, others)
    if leaky := [name for name, rise in rises.items() if rise.max() > TOLERATED_RISE]:
        name = max(leaky, key=lambda name: rises[name].max())
        rise, worst = rises[name], rises[name].argmax()
        log.warning(
            "E leaks through the pure window of `maps.%s`%s. It raises the BB error by over %.0f%% "
            "in %d band(s), and at least %.3g times at l = %d to %d. That biases nothing. Set "
            "`windows.pure: {kind: optimal}`, or `profile: C2` and a longer taper.",
            name, f", and less so of {len(leaky) - 1} more" * (len(leaky) > 1),
            100 * TOLERATED_RISE, np.sum(rise > TOLERATED_RISE), min(1 + rise[worst], 999),
            bands.ell_min[worst], bands.ell_max[worst],
        )  # fmt: skip
