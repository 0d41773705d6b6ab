"""How much a pure window that was not optimised lets E leak into B. It runs on the root."""

import logging
from collections.abc import Mapping

import numpy as np

from xpure.arrays import BandPowers
from xpure.estimator.decoupling import Decoupler
from xpure.estimator.design import Pair
from xpure.names import FORMALISM_ROLES, PURE_ROLES
from xpure.records.survey import Survey
from xpure.windows.recipes import Optimised

log = logging.getLogger(__name__)

TOLERATED_RISE = 0.2


def check_eb_leakage(
    survey: Survey, decouplers: Mapping[Pair, Decoupler], bias: BandPowers, data: BandPowers | None
) -> None:
    """Warn if leaked E raises the BB errors. `bias` and `data` are binned pseudo-spectra.

    An error goes as the pseudo-spectrum. Leaked power lies in few modes, on the edge of the mask,
    so the true rise is, if anything, larger.
    """
    rises, bands = {}, survey.bands
    for tracer, splits in survey.pairing.tracers.items():
        pair = survey.pairing.noise.terms[tracer][0].pair_sum.pair
        decoupler, name = decouplers[pair].plain, list(survey.maps)[pair.first]
        entry, role = survey.maps[name], FORMALISM_ROLES[decoupler.formalism]["B"]
        is_analytic = role in entry.windows and not isinstance(entry.windows[role][0], Optimised)
        if role not in PURE_ROLES or not is_analytic or entry.is_filtered:
            continue  # no window undoes what a filter leaks
        sky, blocks = survey.assumed.unsmoothed(pair.first, pair.first), decoupler.blocks("BB")
        from_e, from_b = blocks["EE"] @ sky[1, 1], blocks["BB"] @ sky[2, 2]
        b_field = decoupler.design.number(decoupler.formalism, pair.first, "B")
        noise = bias[b_field, b_field]
        if data is not None and survey.model.maps[name].keeps_noise_bias:
            noise = np.maximum(data[b_field, b_field] - from_e - from_b, 0)  # only the map tells
        rises[name] = (from_e / np.maximum(from_b + noise / len(splits), 1e-300))[bands.reported]
    if leaky := [name for name, rise in rises.items() if rise.max() > TOLERATED_RISE]:
        name = max(leaky, key=lambda name: rises[name].max())
        rise, worst = rises[name], rises[name].argmax()
        log.warning(
            "E leaks through the pure window of `maps.%s`%s. It raises the BB error by over %.0f%% "
            "in %d band(s), and at least %.3g times at l = %d to %d. That biases nothing. Set "
            "`windows.pure: {kind: optimal}`, or `profile: C2` and a longer taper.",
            name, f", and less so of {len(leaky) - 1} more" if len(leaky) > 1 else "",
            100 * TOLERATED_RISE, np.sum(rise > TOLERATED_RISE), min(1 + rise[worst], 999),
            bands.ell_min[worst], bands.ell_max[worst],
        )  # fmt: skip
