"""The memory, disk and tasks of the stochastic trace."""

from xpure.covariance.trace import analyses_of, image_bytes, probes_at_once
from xpure.covariance.wick import Wick, wick_bytes
from xpure.estimator import batch
from xpure.estimator.pseudo import analysis_bytes
from xpure.stages.observed import drawing_bytes, map_bytes
from xpure.stages.workspaces import Workspace
from xpure.tasks.needs import Needs

STAGE = "trace"


def needs(workspace: Workspace) -> Needs:
    """State the memory, disk and tasks of the probes of all pseudo-C_l formalisms."""
    survey, design, context = workspace
    if not survey.sampling.probes:
        return Needs()
    pairing, bands, one_map = survey.pairing, design.bands, design.only(0)
    # At worst, every band goes alone.
    probe = 8 * len(bands) ** 2 * sum(len(vector.rows) ** 2 for vector in pairing.data_vectors)
    largest = max(len(vector.labels) for vector in pairing.data_vectors) * bands.reported_count
    images = Wick(pairing).images
    multipoles, products = image_bytes(design, images)
    count = survey.sampling.probes * len(design.formalisms)
    analyses = [
        one for formalism in design.formalisms for one in analyses_of(design, formalism).values()
    ]
    size = max(map(batch.lone_batch_size, analyses))
    drawing = 4 * map_bytes(one_map) + drawing_bytes(survey)
    waiting = 8 * len(images) * design.grid.total  # one probe's maps, until their batch is full
    in_batches = drawing + size * max(map(batch.bytes_per_realisation, analyses))
    in_batches += probes_at_once(size, len(survey.maps)) * (multipoles + waiting)
    return Needs(
        work=products + wick_bytes(pairing) + 24 * len(bands) * len(pairing.pairs.rows) ** 2,
        spread=multipoles + analysis_bytes(one_map) + drawing,
        batches=in_batches if size > 1 else 0,
        root_work=3 * probe + 64 * largest**2,
        kept=0 if context.cache else count * probe,
        cached=count * probe,
        tasks=(-(-count * len(bands) // context.share.count),),
        uses_teams=True,
    )
