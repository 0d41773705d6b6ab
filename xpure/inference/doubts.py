"""Reasons not to trust a result. They stand in the card DOUBT of its table, for all to read."""

from collections.abc import Sequence
from dataclasses import replace

from xpure.errors import abridged
from xpure.inference.measurement import Measurement
from xpure.records.model import Model
from xpure.records.results import Results
from xpure.records.tables import Table

CARD = "DOUBT"
REJECTED_BELOW = 1e-3  # the PTE of a model, or of the agreement between maps
FEWEST_REALISATIONS = 14  # with fewer, an error bar is itself uncertain by over 20%


def with_doubts(table: Table, doubts: Sequence[str]) -> Table:
    """Return the table with these doubts, after any that it has."""
    if not doubts:
        return table
    earlier = [str(table.cards[CARD])] if CARD in table.cards else []
    return replace(table, cards={**table.cards, CARD: "; ".join([*earlier, *doubts])})


def doubt_of(results: Results, formalism: str, file: str, entry: str) -> str | None:
    """Return why a table cannot be trusted, if there is a reason.

    The tables of earlier releases have no such card, but may state the PTE of a rejected fit.
    """
    cards = results.tables(formalism, file).get(entry, Table({})).cards
    if CARD not in cards and cards.get("PTE", 1) < REJECTED_BELOW:
        return rejection(cards["PTE"])
    return cards.get(CARD)


def rejection(pte: float) -> str:
    """Word the doubt about a fit with this PTE."""
    return f"the data reject the model, with a PTE of {pte:.2g}"


def doubts_of_errors(pairs: Measurement, model: Model) -> list[str]:
    """List what is known to be wrong with a formalism's errors, whatever the data."""
    if pairs.errors_from is None:
        return ["the errors only count modes"]
    doubts = []
    if pairs.realisations is not None and pairs.realisations < FEWEST_REALISATIONS:
        doubts.append(f"the errors rest on only {pairs.realisations} realisations")
    maps = model.maps.items()
    if silent := [n for n, entry in maps if entry.keeps_noise_bias and not entry.has_simulations]:
        doubts.append(f"nothing is known of the noise of {abridged(silent, 3)}")
    return doubts
