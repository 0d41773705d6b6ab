"""The stages of a run, in their order. Every rank goes through them."""

from contextlib import nullcontext
from dataclasses import replace

from xpure.estimator.design import Design
from xpure.journal import stage
from xpure.records.results import Results
from xpure.records.survey import Survey, Wanted
from xpure.stages import (
    band_powers,
    coupling,
    filter_probes,
    filter_products,
    model_products,
    noise_bias,
    observed,
    probes,
    products,
    pseudo_products,
    realisations,
    statistics,
    templates,
    transfers,
    windows,
)
from xpure.stages.band_powers import Samples
from xpure.stages.context import Context
from xpure.stages.response import Response

# Each has a function `needs`, from which the plan is made.
STAGES = (
    windows,
    templates,
    coupling,
    noise_bias,
    filter_probes,
    transfers,
    observed,
    realisations,
    probes,
    band_powers,
    statistics,
    products,
)


def _designed(survey: Survey, context: Context) -> tuple[Survey, Design]:
    with stage("Windows"):
        design = windows.build_design(survey, context)
        return templates.with_deprojections(survey, design), design


def _response(survey: Survey, design: Design, context: Context) -> Response:
    with stage("Coupling"):
        decouplers = coupling.decouplers(survey, design, context)
    with stage("Coloured noise") if noise_bias.is_costly(survey) else nullcontext():
        bias = noise_bias.model_bias(survey, design, context)
    response = Response(decouplers, dict.fromkeys(decouplers, bias))
    if filter_probes.is_needed(survey):
        with stage("Filters and templates"):
            response = filter_probes.probe(survey, design, context, response)
    if transfers.is_needed(survey):
        with stage("Transfer matrices"):
            response = transfers.transferred(survey, design, context, response)
    return response


def _simulate(survey: Survey, design: Design, context: Context, response: Response) -> Samples:
    samples = Samples()
    if any(entry.noise_maps for entry in survey.maps.values()):
        with stage("Noise bias"):
            samples.noise_only = realisations.noise_only(survey, design, context)
    if survey.sampling.count:
        with stage("Monte Carlo"):
            samples.monte_carlo = realisations.monte_carlo(survey, design, context)
    if survey.sampling.probes:
        with stage("Stochastic trace"):
            samples.traces = probes.trace_probes(survey, design, context, response)
    return samples


def fill_cache(survey: Survey, context: Context, *, setup_only: bool) -> None:
    """The windows, and then the response or else the context's part of the realisations."""
    (survey, design), response = _designed(survey, context), Response({}, {})
    if setup_only or (survey.coadds and survey.sampling.probes):
        response = _response(survey, design, context)
    if not setup_only:
        _simulate(survey, design, context, response)


def compute(survey: Survey, context: Context) -> Results | None:
    """The results on the root, and None on other ranks."""
    (survey, design), wanted, pseudo = _designed(survey, context), survey.wanted, None
    response = (
        _response(survey, design, context) if Wanted.BAND_POWERS in wanted else Response({}, {})
    )
    if survey.data != "none":
        with stage(f"{survey.data.capitalize()} maps"):
            maps = observed.observed_maps(survey, design, context)
            pseudo = observed.measure(design, maps, survey.lmax, context)
            del maps
    samples = replace(_simulate(survey, design, context, response), pseudo=pseudo)
    if Wanted.UNBINNED_COUPLING in wanted:
        with stage("Unbinned coupling"):
            by_ell = coupling.unbinned_design(design, survey.lmax)
            kernels = coupling.coupling_kernels(by_ell, context)

    def gather() -> Results:
        files = {"window_previews": pseudo_products.previews(survey, design)}
        files |= {"theory": model_products.theory(survey), "noise": model_products.noise(survey)}
        files["templates"] = templates.amplitudes(survey)
        estimates = band_powers.estimates(survey, design, response, samples)
        fisher = statistics.fisher(survey)
        for name, estimate in estimates.items():
            found = statistics.statistics(survey, name, estimate, fisher)
            for file, product in products.formalism_products(survey, estimate, found).items():
                files[f"{name}/{file}"] = product
            files[f"{name}/transfer"] = filter_products.transfers(survey, response, name)
        for name in survey.formalisms:
            if pseudo is not None:
                files[f"{name}/pseudo_spectra"] = pseudo_products.raw(survey, design, name, pseudo)
            if Wanted.UNBINNED_COUPLING in wanted:
                files[f"{name}/coupling"] = pseudo_products.unbinned(survey, by_ell, name, kernels)
        files = {k: products.held(p) if context.in_memory else p for k, p in files.items() if p}
        saved = (
            pseudo_products.window_maps(survey, design)
            if Wanted.WINDOW_MAPS in wanted
            else ({}, {})
        )
        return Results(survey.formalisms, survey.origins, products.run_cards(survey), files, *saved)

    return context.world.root_only(gather)
