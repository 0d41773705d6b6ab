"""The stages of a run, in their order. Every rank goes through them."""

from dataclasses import replace

from xpure.estimator.design import Design
from xpure.journal import stage
from xpure.records.products import Product
from xpure.records.results import Results
from xpure.records.survey import Survey, Wanted
from xpure.stages import (
    band_powers,
    coupling,
    observed,
    probes,
    products,
    pseudo_products,
    realisations,
    statistics,
    windows,
)
from xpure.stages.band_powers import Samples
from xpure.stages.context import Context

# Each has a function `memory`, from which the plan is made.
STAGES = (windows, coupling, observed, realisations, probes, band_powers, statistics, products)


def _simulate(survey: Survey, design: Design, context: Context) -> Samples:
    samples = Samples()
    if any(entry.noise_maps for entry in survey.maps.values()):
        with stage("Noise bias"):
            samples.noise_only = realisations.noise_only(survey, design, context)
    if survey.sampling.count:
        with stage("Monte Carlo"):
            samples.monte_carlo = realisations.monte_carlo(survey, design, context)
    if survey.sampling.probes:
        with stage("Stochastic trace"):
            samples.probes = probes.trace_probes(survey, design, context)
    return samples


def fill_cache(survey: Survey, context: Context, *, setup_only: bool) -> None:
    """The windows, and then the coupling or else the context's part of the realisations."""
    with stage("Windows"):
        design = windows.build_design(survey, context)
    if setup_only:
        with stage("Coupling"):
            coupling.decouplers(survey, design, context)
    else:
        _simulate(survey, design, context)


def compute(survey: Survey, context: Context) -> Results | None:
    """The results on the root, and None on other ranks."""
    wanted, decouplers, pseudo = survey.wanted, {}, None
    with stage("Windows"):
        design = windows.build_design(survey, context)
    if Wanted.BAND_POWERS in wanted:
        with stage("Coupling"):
            decouplers = coupling.decouplers(survey, design, context)
    if set(survey.origins.values()) != {"simulated"}:
        with stage("Observed maps"):
            pseudo = observed.measure(
                design, observed.observed_maps(survey, design, context), survey.lmax, context
            )
    samples = replace(_simulate(survey, design, context), pseudo=pseudo)
    if Wanted.UNBINNED_COUPLING in wanted:
        with stage("Unbinned coupling"):
            by_ell = coupling.unbinned_design(design, survey.lmax)
            kernels = coupling.coupling_kernels(by_ell, context)

    def gather() -> Results:
        own: dict[str, dict[str, Product]] = {name: {} for name in survey.formalisms}
        yardstick = statistics.fisher(survey)
        for name, estimate in band_powers.estimates(survey, design, decouplers, samples).items():
            found = statistics.statistics(survey, estimate, yardstick)
            own[name] = products.formalism_products(survey, estimate, found)
        for name, files in own.items():
            if pseudo is not None:
                files["pseudo_spectra"] = pseudo_products.raw_spectra(survey, design, name, pseudo)
            if Wanted.UNBINNED_COUPLING in wanted:
                files["coupling"] = pseudo_products.unbinned_blocks(survey, by_ell, name, kernels)
        return _results(survey, design, own, context)

    return context.world.root_only(gather)


def _results(
    survey: Survey, design: Design, by_formalism: dict[str, dict[str, Product]], context: Context
) -> Results:
    files = {
        f"{f}/{name}": product for f, own in by_formalism.items() for name, product in own.items()
    }
    files["theory"] = products.theory_product(survey)
    files["window_previews"] = pseudo_products.previews(survey, design)
    saves = Wanted.WINDOW_MAPS in survey.wanted
    window_maps, window_roles = pseudo_products.window_maps(survey, design) if saves else ({}, {})
    return Results(
        formalisms=survey.formalisms,
        maps=survey.origins,
        cards=products.run_cards(survey),
        products={k: products.held(p) if context.in_memory else p for k, p in files.items() if p},
        window_maps=window_maps,
        window_roles=window_roles,
    )
