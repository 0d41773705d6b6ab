"""The pseudo-C_l estimators, from maps to band powers (Grain et al. 2012, section III).

The formalisms differ only in the windows of E and B, and share all transforms that they can.
"""

from collections.abc import Mapping
from functools import cached_property

from xpure.arrays import Reals, Spectra
from xpure.covariance.fisher import effective_sky_fractions
from xpure.digest import digest
from xpure.estimator.filtered import inverse_for_shape
from xpure.journal import stage
from xpure.records.estimate import Estimate
from xpure.records.model import Outline
from xpure.records.survey import Survey, Wanted
from xpure.records.tables import Tables
from xpure.stages import band_powers, realisations
from xpure.stages.estimator import Estimator
from xpure.stages.observed import observed_maps
from xpure.stages.pseudo import coupling, filter_probes, noise_bias, spectra, tables, transfers
from xpure.stages.pseudo.couplings import Couplings
from xpure.stages.pseudo.eb_leakage import check_eb_leakage
from xpure.stages.realisations import Samples
from xpure.stages.trace import needs as trace
from xpure.stages.trace.formalism import FormalismTrace
from xpure.stages.trace.layout import may_have_combs
from xpure.stages.trace.probes import LABEL
from xpure.stages.workspaces import Workspace
from xpure.tasks.cached import log_counts
from xpure.tasks.needs import Needs


class PseudoEstimator(Estimator):
    """The standard, pure and hybrid formalisms."""

    @staticmethod
    def outlines(survey: Survey) -> dict[str, Outline]:
        outline = Outline(survey.bands, survey.covariances)
        return dict.fromkeys(survey.pseudo_formalisms, outline)

    @staticmethod
    def needs(workspace: Workspace) -> dict[str, Needs]:
        stages = coupling, noise_bias, filter_probes, transfers, spectra, realisations, trace
        return {module.STAGE: module.needs(workspace) for module in stages}

    @cached_property
    def couplings(self) -> Couplings:
        """Compute the coupling and the noise bias, and what filters do to both."""
        workspace_of = self.workspaces.of
        with stage("Coupling"):
            decouplers = coupling.decouplers(workspace_of(coupling.STAGE))
        bias = noise_bias.model_bias(workspace_of(noise_bias.STAGE))
        skies = [channel.sky_key for channel in self.survey.assumed.channels]
        couplings = Couplings(decouplers, dict.fromkeys(decouplers, bias), key=digest(skies))
        if filter_probes.is_needed(self.survey):
            with stage("Filters and templates"):
                couplings = filter_probes.probe(workspace_of(filter_probes.STAGE), couplings)
        if self.survey.has_measured_filter:
            with stage("Transfer matrices"):
                couplings = transfers.transferred(workspace_of(transfers.STAGE), couplings)
        return couplings

    @cached_property
    def _traces(self) -> dict[str, FormalismTrace]:
        """Settle the combs of each formalism's trace."""
        workspace, formalisms = self.workspaces.of(trace.STAGE), self.design.formalisms
        return {name: FormalismTrace(workspace, self.couplings, name) for name in formalisms}

    def set_up(self) -> object:
        if not self.survey.sampling.probes or not may_have_combs(self.survey.bands):
            return self.couplings
        _ = self.couplings  # which is a stage of its own
        with stage("Combs of the trace"):
            return self._traces

    def sample(self) -> Samples:
        workspace = self.workspaces.of(realisations.STAGE)
        samples = realisations.sample(workspace, spectra.analysis_of(workspace))
        if self.survey.sampling.probes:
            _ = self.couplings  # which is a stage of its own
            with stage("Stochastic trace"):
                for of_formalism in self._traces.values():
                    of_formalism.sample()
                log_counts(LABEL, *(t for one in self._traces.values() for t in one.probes.done))
        return samples

    @cached_property
    def _pseudo_spectra(self) -> Spectra | None:
        """Compute the raw C_l of the data, if there are any: (masked field, masked field, l)."""
        if self.survey.model.data == "none":
            return None
        workspace = self.workspaces.of(spectra.STAGE)
        with stage(f"{self.survey.model.data.capitalize()} maps"):
            return spectra.pseudo_spectra_of(workspace, observed_maps(workspace))

    def _covariances(self, formalism: str) -> list[dict[str, Reals]]:
        """Return, for each data vector, its trace and the error of the filters' response."""
        vectors, inverses = self.survey.pairing.data_vectors, self.couplings.inverses[formalism]
        found = [
            {"RESPONSE": self.couplings.covariance(self.design, formalism, v)} for v in vectors
        ]
        if self.survey.sampling.probes and self.survey.has_measured_filter:
            decouplers = self.couplings.decouplers[formalism]
            shapes = {pair: inverse_for_shape(decouplers[pair]) for pair in decouplers}
            for kinds, found_trace in zip(found, self._traces[formalism].estimates(shapes)):
                kinds["SHAPE"] = found_trace.covariance
        elif self.survey.sampling.probes:
            for kinds, found_trace in zip(found, self._traces[formalism].estimates(inverses)):
                kinds |= {"TRACE": found_trace.covariance, "TRACE_ERROR": found_trace.error}
        return [{k: matrix for k, matrix in kinds.items() if matrix is not None} for kinds in found]

    def estimates(self, found: Mapping[str, Estimate]) -> dict[str, Estimate]:
        survey, design = self.survey, self.design
        # These three lines are the heavy stages, which all ranks share.
        couplings = self.couplings
        pseudo = self._pseudo_spectra
        samples = self.sample()

        fractions = self.context.on_first_team(
            lambda: {name: effective_sky_fractions(design, name) for name in design.formalisms}
        )

        def on_root() -> dict[str, Estimate]:
            assert fractions is not None
            data = None if pseudo is None else design.bands.average(pseudo)
            simulated_bias = samples.noise_bias(survey, design)
            solvers = [
                band_powers.Solver(
                    name,
                    design,
                    design.bands,
                    couplings.decouplers[name],
                    couplings.biases[name] + simulated_bias,
                    fractions[name],
                )
                for name in design.formalisms
            ]
            estimates = band_powers.decouple(survey, solvers, data, samples.monte_carlo)
            for name, solver in zip(design.formalisms, solvers):
                check_eb_leakage(survey, couplings.decouplers[name], solver.noise_bias, data)
                estimates[name] = estimates[name].with_covariances(self._covariances(name))
            return estimates

        return self.context.world.root_only(on_root) or {}

    def extra_files(self) -> dict[str, Tables]:
        survey, pseudo, files = self.survey, self._pseudo_spectra, {}
        if Wanted.UNBINNED_COUPLING in survey.wanted:
            with stage("Unbinned coupling"):
                _, design, context = self.workspaces.of(coupling.STAGE)
                by_ell = coupling.unbinned_design(design, survey.lmax)
                kernels = coupling.coupling_kernels(by_ell, context)
            for name in design.formalisms:
                files[f"{name}/coupling"] = tables.unbinned(survey, by_ell, name, kernels)
        if not self.context.world.is_root:
            return {}
        for name in self.design.formalisms:
            if pseudo is not None:
                files[f"{name}/pseudo_spectra"] = tables.raw(survey, self.design, name, pseudo)
            if Wanted.BAND_POWERS in survey.wanted:
                files[f"{name}/transfer"] = tables.transfers(survey, self.couplings, name)
        return files
