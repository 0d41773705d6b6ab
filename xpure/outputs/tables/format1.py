"""Folders of format 1, which have no model.fits, and an id that hashes computed values.

That format is closed, so the names and phrases here will not change.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from xpure.arrays import BandPowers
from xpure.names import pair_name
from xpure.records.results import Results

# Each of the warnings that came from inference has one of these.
INFERENCE_PHRASES = (
    "null tests", "no rotation angle is found", "`fit` ", "rounding spoils the errors",
    "the effect of the filters is poorly known", "SACC has no windows between spectra",
)  # fmt: skip
# Of a band's largest value. Optimised windows fix band powers to about a hundredth of this.
SAME_WITHIN = 1e-4


def completed(results: Results, settings: Mapping[str, Any]) -> Results:
    """Add what later formats state, as far as the files and the `settings` of config.yaml tell."""
    first, origins = results.formalisms[0], {}
    for pair in results.tables(first, "summary"):
        name = pair[: len(pair) // 2 - 1]
        if pair != pair_name(name, name):
            continue
        keys = settings.get("maps", {}).get(settings.get("splits", {}).get(name, [name])[0])
        if pair not in results.tables(first, "spectra"):
            origins[name] = "simulated"
        elif keys is None:
            origins[name] = "unknown"
        else:
            origins[name] = "observed" if "file" in keys else "mock"
    groups = {
        name: tuple(table.cards["MEANING"].partition(" of ")[2].split(", "))
        for name, table in results.tables(first, "splits").items()
        if "/" not in name
    }
    inferred = [w for w in results.warnings if any(phrase in w for phrase in INFERENCE_PHRASES)]
    return replace(
        results,
        maps=origins,
        groups=groups,
        inference_warnings=(*inferred, *results.inference_warnings),
    )


def _numbers(results: Results, formalism: str, a: str, b: str, count: int) -> BandPowers:
    """Stack a pair's data, expected values, Fisher errors and first `count` realisations."""
    name, spectra = pair_name(a, b), results.spectrum_names(a, b)
    columns = dict(results.tables(formalism, "summary")[name].columns)
    if name in results.tables(formalism, "spectra"):
        columns |= results.tables(formalism, "spectra")[name].columns
    zeros = np.zeros(len(columns["ELL"]))
    rows = [
        [columns.get(s + suffix, zeros) for s in spectra] for suffix in ("", "_EXPECTED", "_FISHER")
    ]
    drawn = results.tables(formalism, "simulations")[name].values[:count] if count else []
    return np.array([*rows, *drawn], float)


def reproduces(new: Results, old: Results) -> bool:
    """Say whether new results have the numbers of old ones, and so come from the same inputs.

    The old id cannot tell, as it changes with the processor and the version of NumPy.
    """
    if set(new.formalisms) != set(old.formalisms) or new.pairs != old.pairs:
        return False
    count = min(int(results.cards["NSIMS"]) for results in (new, old))
    for formalism in new.formalisms:
        for a, b in new.pairs:
            ours, theirs = (_numbers(results, formalism, a, b, count) for results in (new, old))
            # What vanishes by symmetry holds only the rounding of the largest spectrum.
            scale = np.abs(theirs).max(axis=0) + 1e-9 * np.abs(theirs).max()
            if ours.shape != theirs.shape or np.any(np.abs(ours - theirs) > SAME_WITHIN * scale):
                return False
    return True
