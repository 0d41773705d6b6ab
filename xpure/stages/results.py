"""The last stage: the estimates of all formalisms, and what is known of the survey, as Results."""

from collections.abc import Mapping, Sequence
from functools import cache

from xpure.arrays import Reals
from xpure.covariance.fisher import ModeCounting
from xpure.covariance.wick import wick_bytes
from xpure.estimator.bands import Bands
from xpure.records.estimate import Estimate
from xpure.records.model import Outline
from xpure.records.results import Results
from xpure.records.survey import Survey, Wanted
from xpure.records.tables import Cards, Tables, creation_cards
from xpure.stages import survey_tables, templates
from xpure.stages.tables import formalism_files
from xpure.stages.workspaces import Workspace
from xpure.tasks.needs import Needs

STAGE = "results"
HEADER_BYTES = 6e3  # of one extension of a FITS file, with its padding


def _cards(survey: Survey) -> Cards:
    precision = survey.sampling.trace_precision
    return {
        **creation_cards(),
        "RUN_ID": survey.key,
        **survey.grid.sphere.cards,
        "LMAX": survey.lmax,
        "LSIGNAL": survey.lmax_signal,
        "WEIGHT": survey.bands.weighting,
        "POLCCONV": "COSMO",
        "NSIMS": survey.sampling.count,
        "NPROBES": survey.sampling.probes,
        **({"PROBEPRE": precision} if precision else {}),
        "SEED": survey.sampling.seed,
        "DATA": survey.model.data,
    }


def gather(
    workspace: Workspace,
    formalisms: tuple[str, ...],
    estimates: Mapping[str, Estimate],
    extra_files: Mapping[str, Tables],
) -> Results | None:
    """Put the Results together on the root. Other ranks lend their pixels, and get None."""
    survey, design, context = workspace
    previews = context.on_first_team(lambda: survey_tables.window_previews(survey, design))
    amplitudes = context.on_first_team(lambda: templates.amplitudes(survey))
    counting = saved = None
    if survey.uses_theory:
        supports = [entry.support for entry in survey.maps.values()]
        counting = context.on_first_team(
            lambda: ModeCounting(survey.grid, survey.assumed, supports)
        )
    if Wanted.WINDOW_MAPS in survey.wanted:
        saved = context.on_first_team(lambda: survey_tables.saved_windows(survey, design))

    @cache
    def fishers(bands: Bands) -> Sequence[Reals | None]:
        if counting is None:
            return [None] * len(survey.pairing.data_vectors)
        return counting.covariances(bands, survey.pairing)

    def assemble() -> Results:
        files = {
            "theory": survey_tables.theory(survey),
            "noise": survey_tables.measured_noise(survey),
            "templates": amplitudes,
            "window_previews": previews,
            **extra_files,
        }
        for formalism, estimate in estimates.items():
            for name, tables in formalism_files(survey, estimate, fishers(estimate.bands)).items():
                files[f"{formalism}/{name}"] = tables
        return Results(
            formalisms=formalisms,
            maps=survey.model.origins,
            cards=_cards(survey),
            files={name: tables for name, tables in files.items() if tables},
            window_maps=saved.maps if saved else {},
            window_roles=saved.roles if saved else {},
            groups=survey.splits,
            model=survey.model,
        )

    return context.world.root_only(assemble)


def needs(workspace: Workspace, outlines: Mapping[str, Outline]) -> Needs:
    """State the memory and disk of the results of these formalisms."""
    survey, design, context = workspace
    pairing, sampling, ell_count = survey.pairing, survey.sampling, design.lmax_signal + 1
    labels = [len(vector.labels) for vector in pairing.data_vectors]
    matrix = 8 * sum(count**2 for count in labels)  # for each pair of bands, as are the next
    fisher = matrix if survey.uses_theory else 0
    extra = 8 * labels[0] ** 2 if sampling.probes > 1 else 0  # TRACE_ERROR
    extra += matrix if any(entry.is_filtered for entry in survey.maps.values()) else 0
    squares = [len(pair.spectra) ** 2 for pair in survey.pairs.values()]
    squares += [] if survey.coadds else [36] * len(survey.splits)
    names = sum(len(vector.combinations) for vector in pairing.data_vectors)
    held = windows = written = 0.0
    for outline in outlines.values():
        bands = outline.bands.reported_count
        held += (len(outline.covariances) * matrix + extra) * bands**2
        held += 8 * sum(labels) * bands * sampling.count
        windows += 8 * sum(squares) * bands * ell_count
        written += fisher * bands**2 + HEADER_BYTES * (5 * names + 2 * len(pairing.tracers))
    model = 8 * ell_count * (9 * len(survey.assumed.sky) ** 2 + 9 + 3 * len(survey.maps))
    bands = survey.bands.reported_count
    work = (
        held / len(outlines),
        wick_bytes(pairing) if survey.uses_theory else 0,
        # One pair's windows, with the coupling blocks and columns that they are made of.
        2.8 * 8 * max(squares) * bands * ell_count,
    )
    return Needs(
        root_work=max(work),
        kept=held + fisher * bands**2 + (0 if context.cache else windows),
        written=held + windows + written + model + 8 * HEADER_BYTES,
    )
