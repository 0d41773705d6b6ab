"""What each parameter of `fit` does to the sky, and whether the survey can tell them apart."""

import logging
from collections.abc import Mapping, Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from xpure.config.values import suggest
from xpure.errors import InputError
from xpure.inference.fit import degenerate
from xpure.records.model import Model, SkyModel
from xpure.sky.model import Sky

log = logging.getLogger(__name__)


class FitPlan(NamedTuple):
    """`slopes` is what a unit of each parameter adds to the sky, which holds their `fiducial`."""

    fiducial: Mapping[str, float]
    slopes: Mapping[str, Sky]
    bands: range


def _slopes(model: SkyModel) -> dict[str, Sky]:
    """Return the derivative of the sky by every parameter that it has."""
    spectra = model.sky.spectra
    slopes = {name: np.zeros_like(spectra) for name in ("r", "A_lens", *model.foregrounds)}
    slopes["r"][0, 0] = model.tensors
    slopes["A_lens"][0, 0, 2, 2] = model.sky.cmb[2, 2] - model.r * model.tensors[2, 2]
    for index, name in enumerate(model.foregrounds, 1):
        # A correlated term goes as the root of both amplitudes: to first order, half to each.
        slopes[name][index, :, 2, 2] += spectra[index, :, 2, 2] / 2
        slopes[name][:, index, 2, 2] += spectra[:, index, 2, 2] / 2
    return {name: Sky(slope) for name, slope in slopes.items()}


def _check_degeneracy(plan: FitPlan, model: Model) -> None:
    scales = {entry.scales for entry in model.maps.values() if "B" in entry.fields}
    if not scales:
        raise InputError("`fit` uses BB, but no map has Q and U. Remove it, or check `fields`.")
    pairs = list(combinations_with_replacement(sorted(scales), 2))
    spectra = [[slope.between(*pair)[2, 2] for pair in pairs] for slope in plan.slopes.values()]
    slopes = model.bands.average(np.array(spectra))[..., model.bands.reported][..., plan.bands]
    slopes = slopes.reshape(len(slopes), -1)
    slopes /= np.maximum(np.abs(slopes).max(axis=0), 1e-300)  # so that no bright pair rules
    if free := [list(plan.slopes)[index] for index in degenerate(slopes @ slopes.T)]:
        problem = "changes no BB" if len(free) == 1 else "cannot be told apart"
        raise InputError(
            f"`fit` is degenerate: {' and '.join(free)} {problem} in its {len(plan.bands)} band(s) "
            f"and {len(scales)} frequency(ies). Fit fewer parameters, or add bands or frequencies."
        )


def plan_fit(parameters: Sequence[str], model: Model, bands: range) -> FitPlan:
    """Check that these reported bands can settle the parameters, and return their slopes."""
    if model.sky is None:
        raise InputError("`fit` needs a `theory`. Add one, as in {name: planck2018}.")
    slopes = _slopes(model.sky)
    for name in parameters:
        if name not in slopes:
            model.require(f"`{name}` in `fit.parameters`", "foregrounds")
            is_galactic = name in ("dust", "synchrotron")
            remedy = f"Add `foregrounds.{name}`." if is_galactic else suggest(name, slopes)
            raise InputError(f"`fit.parameters` has `{name}`, which this sky lacks. {remedy}")
    if len(set(parameters)) < len(parameters):
        raise InputError("`fit.parameters` lists one twice. Remove the repeat.")
    if "theory.r" not in model.sky.parameters:
        log.info("fit: A_lens scales all BB of `theory.file`, and r adds tensors of planck2018")
    plan = FitPlan(
        fiducial={name: model.sky.r if name == "r" else 1.0 for name in parameters},
        slopes={name: slopes[name].rotated(model.sky.angle) for name in parameters},
        bands=bands,
    )
    _check_degeneracy(plan, model)
    return plan
