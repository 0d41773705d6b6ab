"""What each parameter of `fit` does to the sky, and whether the survey can tell them apart."""

import logging
from collections.abc import Mapping
from itertools import combinations_with_replacement

import numpy as np

from xpure.config.schema import Config
from xpure.config.values import suggest
from xpure.errors import InputError
from xpure.estimator.bands import Bands
from xpure.inference.fit import FitPlan, degenerate
from xpure.inputs.analysis.bands import bands_in
from xpure.inputs.analysis.sky import load_tensors
from xpure.names import COMBINED
from xpure.records.survey import Survey, SurveyMap
from xpure.sky.model import Sky
from xpure.sky.theory import Tensors

log = logging.getLogger(__name__)


def _slopes(config: Config, sky: Sky, tensors: Tensors) -> dict[str, Sky]:
    """Of every parameter that this sky has."""
    names = ["r", "A_lens", *config.foregrounds.galactic, *config.foregrounds.components]
    slopes = {name: np.zeros_like(sky.spectra) for name in names}
    slopes["r"][0, 0] = tensors.spectra
    slopes["A_lens"][0, 0, 2, 2] = sky.cmb[2, 2] - tensors.r * tensors.spectra[2, 2]
    for index, name in enumerate(names[2:], 1):
        # A correlated term goes as the root of both amplitudes: to first order, half to each.
        slopes[name][index, :, 2, 2] += sky.spectra[index, :, 2, 2] / 2
        slopes[name][:, index, 2, 2] += sky.spectra[:, index, 2, 2] / 2
    return {name: Sky(slope) for name, slope in slopes.items()}


def _check_degeneracy(plan: FitPlan, bands: Bands, maps: Mapping[str, SurveyMap]) -> None:
    scales = {entry.channel.scales for entry in maps.values() if "B" in entry.channel.fields}
    if not scales:
        raise InputError("`fit` uses BB, but no map has Q and U. Remove it, or check `fields`.")
    pairs = list(combinations_with_replacement(sorted(scales), 2))
    spectra = [[slope.between(*pair)[2, 2] for pair in pairs] for slope in plan.slopes.values()]
    slopes = bands.average(np.array(spectra))[..., bands.reported][..., plan.bands]
    slopes = slopes.reshape(len(slopes), -1)
    slopes /= np.maximum(np.abs(slopes).max(axis=0), 1e-300)  # so that no bright pair rules
    if free := [list(plan.slopes)[index] for index in degenerate(slopes @ slopes.T)]:
        problem = "changes no BB" if len(free) == 1 else "cannot be told apart"
        raise InputError(
            f"`fit` is degenerate: {' and '.join(free)} {problem} in its {len(plan.bands)} band(s) "
            f"and {len(scales)} frequency(ies). Fit fewer parameters, or add bands or frequencies."
        )


def plan_fit(
    config: Config, sky: Sky | None, bands: Bands, maps: Mapping[str, SurveyMap]
) -> FitPlan | None:
    settings = config.fit
    if settings is None:
        return None
    if sky is None or config.theory is None:
        raise InputError("`fit` needs a `theory`. Add one, as in {name: planck2018}.")
    tensors = load_tensors(config.theory, sky.cmb.shape[2] - 1)
    slopes = _slopes(config, sky, tensors)
    for name in settings.parameters:
        if name not in slopes:
            absent = name in ("dust", "synchrotron")
            remedy = f"Add `foregrounds.{name}`." if absent else suggest(name, slopes)
            raise InputError(f"`fit.parameters` has `{name}`, which this sky lacks. {remedy}")
    if len(set(settings.parameters)) < len(settings.parameters):
        raise InputError("`fit.parameters` lists one twice. Remove the repeat.")
    if config.theory.file is not None:
        log.info("fit: A_lens scales all BB of `theory.file`, and r adds tensors of planck2018")
    angle = np.radians(config.theory.rotation_deg)
    plan = FitPlan(
        fiducial={name: tensors.r if name == "r" else 1.0 for name in settings.parameters},
        slopes={name: slopes[name].rotated(angle) for name in settings.parameters},
        bands=bands_in(bands, settings, "fit"),
        formalism=settings.formalism,
    )
    _check_degeneracy(plan, bands, maps)
    return plan


def check_fit_folder(survey: Survey) -> None:
    if survey.fit is None or (name := survey.fit.formalism) is None:
        return
    if name not in survey.folders:
        remedy = "That needs `quadratic` to stop below the last band, and another formalism"
        remedy = remedy if name == COMBINED else "Add it to `formalisms`"
        raise InputError(f"`fit.formalism` is {name}. {remedy}.")
    if survey.as_in(name).fit is None:
        raise InputError(f"`fit.lmin` lies above the bands of {name}. Lower it.")
