"""How much a pure window that was not optimised lets E leak into B. Runs on the root."""

import logging
from collections.abc import Mapping

import numpy as np

from xpure.arrays import BandPowers, Spectra
from xpure.estimator.decoupling import Decoupler
from xpure.estimator.design import Pair
from xpure.names import FORMALISM_ROLES, PURE_ROLES
from xpure.records.survey import Survey
from xpure.windows.recipes import Optimised

log = logging.getLogger(__name__)

TOLERATED_RISE = 0.2


def error_rise(decoupler: Decoupler, sky: Spectra, others: BandPowers) -> BandPowers:
    """The share by which leaked E raises each reported BB error.

    `others` is the pseudo-BB of all but the sky. An error goes as the pseudo-spectrum. Leaked power
    lies in few modes, on the edge of the mask, so the true rise is, if anything, larger.
    """
    blocks = decoupler.blocks("BB")
    rest = np.maximum(blocks["BB"] @ sky[2, 2] + others, 1e-300)
    return (blocks["EE"] @ sky[1, 1] / rest)[decoupler.design.bands.reported]


def check_leakage(
    survey: Survey, decouplers: Mapping[Pair, Decoupler], bias: BandPowers, data: BandPowers | None
) -> None:
    """`bias` and `data` are binned pseudo-spectra (mode, mode, band)."""
    rises = {}
    for tracer, members in survey.pairing.tracers.items():
        part = survey.pairing.noise.parts_of[tracer][0]
        decoupler, name = decouplers[part.pair].plain, list(survey.maps)[part.pair.first]
        design, entry = decoupler.design, survey.maps[name]
        role, bands = FORMALISM_ROLES[decoupler.formalism]["B"], design.bands
        is_analytic = role in entry.windows and not isinstance(entry.windows[role][0], Optimised)
        if role not in PURE_ROLES or not is_analytic or entry.is_filtered:
            continue  # no window undoes what a filter leaks
        mode = design.masked_fields[design.masked_field(decoupler.formalism, part.pair.first, "B")]
        sky, noise = survey.fiducial_sky.between(*[entry.channel.scales] * 2), bias[mode, mode]
        if data is not None and entry.keeps_noise_bias:  # then only the map tells its noise
            blocks = decoupler.blocks("BB")
            noise = np.maximum(
                data[mode, mode] - blocks["EE"] @ sky[1, 1] - blocks["BB"] @ sky[2, 2], 0
            )
        rises[name] = error_rise(decoupler, sky, noise / len(members))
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
