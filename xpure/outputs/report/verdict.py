"""What opens the report: what was analysed, the warnings, the failed tests and the angle."""

from xpure.inference.null_tests import LOW_PROBABILITY
from xpure.names import JOINT
from xpure.outputs.panels import describe_data, rows_of
from xpure.outputs.report.markup import Html, bullets, join, measured, tag
from xpure.records.results import Results

MOST_FAILURES = 8
# By their errors. The hybrid formalism has the pure B and keeps the standard E.
BEST_FIRST = ("combined", "quadratic", "hybrid", "pure", "standard")
ORIGINS = {
    "observed": "Observed data",
    "mock": "Mock data, drawn from the theory, not observed",
    "unknown": "Data, observed or mock (config.yaml would tell)",
    "simulated": "No data, only simulated",
}
ERROR_SOURCES = {
    "MONTE_CARLO": "Errors are the scatter of {NSIMS} realisations.",
    "TRACE": "Errors are from the stochastic trace, with {NPROBES} probes.",
    "EXACT": "Errors are exact for the theory and the noise model.",
    None: "There are no errors: they need realisations or probes.",
}

# The state ("good", "look" or "") and the content of one line of the verdict.
Finding = tuple[str, Html]


def _analysed(results: Results) -> Finding:
    lines = []
    for origin, meaning in ORIGINS.items():
        if names := [name for name, own in results.maps.items() if own == origin]:
            lines.append(tag("div", tag("strong", f"{meaning}: "), ", ".join(names)))
    tables = (next(iter(results.tables(f, "summary").values())) for f in results.formalisms)
    bands = max((table.columns for table in tables), key=lambda columns: len(columns["ELL"]))
    pixels = results.cards.get("PIXELS") or f"Nside {results.cards['NSIDE']}"
    method = (
        f"{len(bands['ELL'])} bands over ℓ = {bands['ELL_MIN'][0]} to {bands['ELL_MAX'][-1]} at "
        f"{pixels}; {', '.join(results.formalisms)}. "
    )
    users: dict[str | None, list[str]] = {}
    for name in results.formalisms:
        users.setdefault(results.errors_of(name), []).append(name)
    errors = (
        f"In {' and '.join(names)}: " * (len(users) > 1) + ERROR_SOURCES[source]
        for source, names in users.items()
    )
    return "", join(*lines, method, " ".join(errors).format(**results.cards))


def _null_tests(results: Results) -> Finding:
    tests: list[tuple] = [
        (*row, f)
        for f in results.formalisms
        for row in rows_of(results, f, "null_tests", "NULL_TESTS")
    ]
    if not tests:
        return "", join("None were made. They need data, and enough realisations or probes.")
    failed = sorted((test for test in tests if test[5] < LOW_PROBABILITY), key=lambda test: test[5])
    if not failed:
        lowest = min(test[5] for test in tests)
        return "good", join(
            tag("strong", f"All {len(tests)} pass."), f" The lowest PTE is {lowest:.2g}."
        )
    listed = [
        f"{name}, {spectra} against {against} ({formalism}): χ² = {chi2:.1f} for {dof} band "
        f"powers, PTE {pte:.2g}"
        for name, spectra, against, chi2, dof, pte, formalism in failed[:MOST_FAILURES]
    ]
    if len(failed) > MOST_FAILURES:
        listed.append(f"and {len(failed) - MOST_FAILURES} more, marked under Null tests")
    expected = LOW_PROBABILITY * len(tests)
    chance = f", with a PTE under {LOW_PROBABILITY}. Chance alone gives {expected:.1f} on average."
    return "look" if len(failed) > expected + 2 * expected**0.5 else "", join(
        tag("strong", f"{len(failed)} of {len(tests)} fail"), chance, bullets(listed)
    )


def _angle(results: Results) -> Finding:
    for formalism in (f for f in BEST_FIRST if f in results.formalisms):
        for name, angle, error in rows_of(results, formalism, "rotation", "OBSERVED"):
            if name == JOINT:
                data = describe_data(results, results.maps) + " of all maps" * (
                    len(results.maps) > 1
                )
                return "", join(
                    tag("strong", f"α = {measured(angle, error)}°"),
                    f", {abs(angle) / error:.1f}σ from zero ({formalism}, {data})."
                    if error
                    else ".",
                )
    return "", join("Not measured. It needs polarised data, a theory, and realisations or probes.")


def _tensors(results: Results) -> dict[str, Finding]:
    fitted = (f for f in BEST_FIRST if f in results.formalisms and results.tables(f, "fit"))
    for formalism in sorted(fitted, key=lambda f: results.errors_of(f) is None):
        for row in (row for row in results.fit(formalism) if row["PARAMETER"] == "r"):
            text = f"σ(r) = {row['ERROR']:.2g}"
            source = f"a forecast at r = {row['FIDUCIAL']:g}"
            if "VALUE" in row.colnames:
                text = f"r = {measured(row['VALUE'], row['ERROR'])}, so {text}"
                source = describe_data(results, results.maps)
            rest = f" ({formalism}, {source}). Gaussian, with fixed spectral indices."
            return {"Tensors": ("", join(tag("strong", text), rest))}
    return {}


def verdict(results: Results) -> Html:
    findings = {
        "Analysed": _analysed(results),
        "Warnings": ("look", bullets(results.warnings)) if results.warnings else ("good", "None."),
        "Null tests": _null_tests(results),
        "Rotation angle": _angle(results),
        **_tensors(results),
    }
    lines = (
        join(tag("dt", title, class_=state), tag("dd", text))
        for title, (state, text) in findings.items()
    )
    return tag("dl", *lines, class_="verdict")
