"""Errors from `noise: from_splits` over those of the true model, on many skies at Nside 64.

Usage: check_split_noise.py [COUNT [HITS]]. HITS replaces the smooth depth with a hit map at that
Nside, cut at 1% of its peak.
"""

import sys
import warnings
from pathlib import Path

import healpy as hp
import numpy as np

import xpure

sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "tests" / "support"))
from survey import Survey


def errors(survey: Survey, maps: dict[str, np.ndarray], keys: dict[str, object]) -> np.ndarray:
    """Of all coadds, and last of r."""
    config = survey.config(1.0, lambda name: {"file": maps[name]} | keys, covariance={"probes": 1})
    results = xpure.analyse(config, threads=1)
    variance = np.diag(results.covariance("hybrid").matrix)
    return np.append(np.sqrt(variance), results.fit("hybrid")["ERROR"][0])


def main(count: int, hits: str | None) -> None:
    warnings.simplefilter("ignore", UserWarning)
    survey, rng = Survey(64), np.random.default_rng(0)
    if hits is not None:
        survey.hits = hp.read_map(hits).astype(float)
        survey.mask = 1.0 * (survey.hits > 0.01 * survey.hits.max())
        survey.hits = np.where(survey.mask > 0, survey.hits, 1)
    skies = [survey.maps(rng, 1.0) for _ in range(count)]
    true = errors(survey, skies[0], {})
    for title, given in (("with hits", {"hits": survey.hits}), ("without", {})):
        keys: dict[str, object] = {"noise": {"from_splits": True, **given}}
        offsets = np.array([errors(survey, maps, keys) / true - 1 for maps in skies])
        print(
            f"{title}: mean {offsets.mean():+.1%}, rms {np.sqrt(np.mean(offsets**2)):.1%}, largest "
            f"{np.abs(offsets).max():.1%}; of r, largest {np.abs(offsets[:, -1]).max():.1%}"
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 10, sys.argv[2] if len(sys.argv) > 2 else None)
