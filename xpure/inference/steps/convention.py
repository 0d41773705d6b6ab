"""Whether a map's band powers betray the wrong sign of U.

That mirrors the polarisation but not the sky, and so shares EE evenly between EE and BB.
"""

import logging

import numpy as np

from xpure.arrays import Reals
from xpure.errors import abridged
from xpure.inference.steps.evidence import Evidence
from xpure.names import pair_name
from xpure.sky.theory import standard_model

log = logging.getLogger(__name__)

# The shares in EE and in BB are 1 and 0 for the right sign. For the wrong one both are a half, or
# at the lowest l somewhat more.
LEAST_SHARE, MOST_SHARE, LARGEST_GAP = 0.25, 1.25, 0.35
LARGEST_ERROR = 0.15  # of such a share, for the map to tell


def _shares(evidence: Evidence, name: str) -> Reals | None:
    """Return which shares of the sky's EE - BB a pair has in EE and in BB, if it can tell."""
    pairs, rows = evidence.pairs, evidence.pairs.rows(name)
    both, count = [rows["EE"], rows["BB"]], pairs.observed.shape[1]
    if pairs.expected is None:  # without a theory or errors, all bands count alike
        bands = evidence.model.bands
        standard = standard_model(bands.top)[[1, 2], [1, 2]]
        ee, bb = bands.average(standard)[:, bands.reported][:, :count]
        return np.median((pairs.observed[both] - bb) / (ee - bb).clip(1e-300), axis=1)
    ee, bb = pairs.expected[both]
    index = pairs.flat_index([rows["EE"]], range(count))
    variance = np.diag(pairs.covariances[pairs.errors_from or "FISHER"])[index]
    weights = np.divide(ee - bb, variance, where=variance > 0, out=np.zeros(count))
    information = weights @ (ee - bb)
    if information < LARGEST_ERROR**-2:
        return None
    return (pairs.observed[both] - bb) @ weights / information


def _are_even(shares: Reals) -> bool:
    low, high = sorted(shares)
    return bool(low > LEAST_SHARE and high < min(MOST_SHARE, low + LARGEST_GAP))


def doubts_of_convention(evidence: Evidence) -> list[str]:
    """Warn of observed maps in which half of EE has become BB, and return that doubt."""
    suspects = []
    for name, tracer in evidence.model.tracers.items():
        if tracer.origin == "observed" and "B" in tracer.fields:
            shares = _shares(evidence, pair_name(name, name))
            if shares is not None and _are_even(shares):
                suspects.append(name)
    if not suspects:
        return []
    log.warning(
        "in %s, about half of the expected EE seems to have become BB. The wrong sign of U "
        "does that: set `maps.%s.convention` to the other of cosmo and iau. So does a rotation "
        "by about 22 deg that `theory.rotation_deg` lacks.",
        abridged(suspects, 6), suspects[0],
    )  # fmt: skip
    return [f"U seems to have the wrong sign in {abridged(suspects, 3)}"]
