"""The stages of a run, in their order. Every rank goes through them."""

from collections.abc import Mapping
from contextlib import ExitStack, nullcontext
from dataclasses import replace
from functools import cache
from itertools import repeat
from types import ModuleType

from xpure.arrays import Spectra
from xpure.covariance.fisher import Coverage, effective_sky_fractions
from xpure.estimator.design import Design
from xpure.journal import stage
from xpure.names import COMBINED, QUADRATIC
from xpure.records.estimate import Estimate
from xpure.records.results import Results
from xpure.records.survey import Survey, Wanted
from xpure.records.tables import Tables
from xpure.sphere.stokes import Stokes
from xpure.stages import band_powers, observed, realisations, statistics, templates, windows
from xpure.stages import model_tables as model_products
from xpure.stages import tables as products
from xpure.stages import trace as probes
from xpure.stages.band_powers import Samples
from xpure.stages.pseudo import coupling, filter_probes, noise_bias, transfers
from xpure.stages.pseudo import filter_tables as filter_products
from xpure.stages.pseudo import tables as pseudo_products
from xpure.stages.pseudo.couplings import Response
from xpure.stages.quadratic import estimator as quadratic
from xpure.stages.quadratic import weights as quadratic_weights
from xpure.stages.quadratic.combined import JointProbes, combine
from xpure.stages.quadratic.estimator import QuadraticResponse
from xpure.stages.realisations import Meter
from xpure.stages.workspaces import Holdings, Inputs
from xpure.tasks.context import Context

# Each has a function `needs`, from which the plan is made.
PSEUDO_STAGES = (coupling, noise_bias, filter_probes, transfers, observed, realisations, probes)


def stages_of(survey: Survey) -> tuple[ModuleType, ...]:
    pseudo = PSEUDO_STAGES if survey.pseudo_formalisms else ()
    return windows, templates, *pseudo, quadratic, band_powers, statistics, products


def _with_windows(inputs: Inputs) -> Holdings:
    with stage("Windows"):
        return Holdings(inputs)


def _response(held: Holdings) -> Response:
    survey, design, _ = held.first
    if not design.formalisms:
        return Response({}, {})
    with stage("Coupling"):
        decouplers = coupling.decouplers(*held.of(coupling))
    with stage("Coloured noise") if noise_bias.is_costly(survey) else nullcontext():
        bias = noise_bias.model_bias(*held.of(noise_bias))
    response = Response(decouplers, dict.fromkeys(decouplers, bias))
    if filter_probes.is_needed(survey):
        with stage("Filters and templates"):
            response = filter_probes.probe(*held.of(filter_probes), response)
    if transfers.is_needed(survey):
        with stage("Transfer matrices"):
            response = transfers.transferred(*held.of(transfers), response)
    return response


def _simulate(
    survey: Survey, design: Design, meter: Meter, context: Context, of: str = ""
) -> Samples:
    samples = Samples()
    if any(entry.noise_maps for entry in survey.maps.values()):
        with stage(f"Noise bias{of}"):
            samples.noise_only = realisations.noise_only(survey, design, meter, context)
    if survey.sampling.count:
        with stage(f"Monte Carlo{of}"):
            samples.monte_carlo = realisations.monte_carlo(survey, design, meter, context)
    return samples


def _pseudo_samples(held: Holdings, response: Response) -> Samples:
    survey, design, context = held.of(realisations)
    if not design.formalisms:
        return Samples()
    samples = _simulate(survey, design, realisations.pseudo_meter(design, context), context)
    if survey.sampling.probes:
        with stage("Stochastic trace"):
            samples.traces = probes.trace_probes(*held.of(probes), response)
    return samples


def _quadratic_response(survey: Survey, context: Context, held: ExitStack) -> QuadraticResponse:
    with stage("Quadratic weights"):
        weighted = quadratic_weights.build_design(survey, context, held)
    with stage("Quadratic response"):
        return QuadraticResponse(survey, weighted, context)


def _quadratic_samples(
    survey: Survey, design: Design, low: QuadraticResponse, response: Response, context: Context
) -> tuple[Samples, JointProbes | None]:
    samples = _simulate(survey, design, quadratic.meter_of(low.design), context, ", quadratic")
    if COMBINED not in survey.folders or not survey.sampling.probes:
        return samples, None
    with stage("Stochastic trace, combined"):
        return samples, JointProbes(survey, low.design, design, response, context)


def fill_cache(inputs: Inputs, *, setup_only: bool) -> None:
    """The windows, and then the response or else the context's part of the realisations."""
    held, response = _with_windows(inputs), Response({}, {})
    survey, design, context = held.first
    if setup_only or (survey.sampling.probes and (survey.coadds or COMBINED in survey.folders)):
        response = _response(held)
    if not setup_only:
        _pseudo_samples(held, response)
    if survey.quadratic:
        with ExitStack() as weights:
            low = _quadratic_response(survey, context, weights)
            if not setup_only:
                _quadratic_samples(survey, design, low, response, context)


def _data(held: Holdings) -> tuple[list[Stokes] | None, Spectra | None]:
    """The maps, if the quadratic estimator needs them, and on the root their pseudo-spectra."""
    survey, design, context = own = held.of(observed)
    if survey.data == "none":
        return None, None
    with stage(f"{survey.data.capitalize()} maps"):
        maps = observed.observed_maps(*own)
        pseudo = observed.measure(design, maps, survey.lmax, context) if design.formalisms else None
        if not held.first.survey.quadratic:
            return None, pseudo
        return maps if own is held.first else observed.observed_maps(*held.first), pseudo


def _estimates(held: Holdings, response: Response) -> tuple[dict[str, Estimate], Spectra | None]:
    """On the root: by folder, and the pseudo-spectra of the data."""
    (survey, design, context), (maps, pseudo) = held.first, _data(held)
    world, samples = context.world, replace(_pseudo_samples(held, response), pseudo=pseudo)
    fractions = context.on_first_team(
        lambda: {name: effective_sky_fractions(design, name) for name in design.formalisms}
    )
    setting = survey, design, response, samples, fractions or {}
    found = world.root_only(lambda: band_powers.estimates(*setting)) or {}
    if survey.quadratic:
        with ExitStack() as weights:
            low = _quadratic_response(survey, context, weights)
            drawn, joint = _quadratic_samples(survey, design, low, response, context)
            if world.is_root:
                found[QUADRATIC] = low.estimate(maps, drawn)
                if COMBINED in survey.folders:
                    between = joint.covariances(low.inverses) if joint else repeat(None)
                    high = found[design.formalisms[0]]
                    found[COMBINED] = combine(found[QUADRATIC], high, between)
            world.wait()
    return found, pseudo


def _statistics(
    survey: Survey, estimates: Mapping[str, Estimate], coverage: Coverage | None
) -> dict[str, Tables]:
    files, fisher = {}, cache(statistics.fisher)
    for name in (name for name in survey.folders if name in estimates):
        own, estimate = survey.as_in(name), estimates[name]
        found = statistics.statistics(own, name, estimate, fisher(own, coverage))
        for file, product in products.formalism_products(own, estimate, found).items():
            files[f"{name}/{file}"] = product
    return files


def compute(inputs: Inputs) -> Results | None:
    """The results on the root, and None on other ranks."""
    held = _with_windows(inputs)
    (survey, design, context), wanted = held.first, held.first.survey.wanted
    response = _response(held) if Wanted.BAND_POWERS in wanted else Response({}, {})
    estimates, pseudo = _estimates(held, response)
    if Wanted.UNBINNED_COUPLING in wanted and design.formalisms:
        with stage("Unbinned coupling"):
            own = held.of(coupling)
            by_ell = coupling.unbinned_design(own.design, survey.lmax)
            kernels = coupling.coupling_kernels(by_ell, own.context)
    previews = context.on_first_team(lambda: pseudo_products.previews(survey, design))
    amplitudes = context.on_first_team(lambda: templates.amplitudes(survey))
    coverage, saved = context.on_first_team(lambda: statistics.coverage_of(survey)), None
    if Wanted.WINDOW_MAPS in wanted:
        saved = context.on_first_team(lambda: pseudo_products.window_maps(survey, design))

    def gather() -> Results:
        files = {"window_previews": previews or {}}
        files |= {"theory": model_products.theory(survey), "noise": model_products.noise(survey)}
        files["templates"] = amplitudes or {}
        files |= _statistics(survey, estimates, coverage)
        for name in design.formalisms:
            files[f"{name}/transfer"] = filter_products.transfers(survey, response, name)
            if pseudo is not None:
                files[f"{name}/pseudo_spectra"] = pseudo_products.raw(survey, design, name, pseudo)
            if Wanted.UNBINNED_COUPLING in wanted:
                files[f"{name}/coupling"] = pseudo_products.unbinned(survey, by_ell, name, kernels)
        files = {k: products.held(p) if context.in_memory else p for k, p in files.items() if p}
        cards = products.run_cards(survey)
        return Results(
            survey.folders,
            survey.origins,
            cards,
            files,
            *saved or ({}, {}),
            groups={k: tuple(v) for k, v in survey.splits.items()},
        )

    return context.world.root_only(gather)
