"""NaMaster's part in errors.py: band powers of two maps, and all blocks of their covariance.

It takes its improved narrow-kernel approximation, no iterations, and one covariance workspace.
"""

import resource
import sys
from itertools import combinations_with_replacement, product
from pathlib import Path

import numpy as np
import pymaster as nmt

path = Path(sys.argv[1])
survey = dict(np.load(path))
window, edges = survey["window"], survey["edges"]
bins = nmt.NmtBin.from_edges(edges[:-1], edges[1:], is_Dell=True)
ROWS = {0: [0], 2: [1, 2]}  # of T, E and B, or of T, Q and U, by spin

fields = {
    (name, spin): nmt.NmtField(
        window,
        survey[f"maps{name}"][rows],
        beam=survey[f"beam{name}"][rows[0]],
        n_iter=0,
        n_iter_mask=0,
        lite=True,
    )
    for name, (spin, rows) in product("AB", ROWS.items())
}
pairs = list(combinations_with_replacement(fields, 2))
workspaces, powers, spectra = {}, {}, {}
for a, b in pairs:
    workspaces[a, b] = workspace = nmt.NmtWorkspace.from_fields(fields[a], fields[b], bins)
    sky = survey["sky"][np.ix_(ROWS[a[1]], ROWS[b[1]])]
    noise = np.zeros_like(sky)
    if a == b:
        level = np.mean(window**2 * survey[f"variance{a[0]}"]) * 4 * np.pi / len(window)
        noise += np.eye(len(sky))[..., None] * level * len(sky)
    flat = -1, sky.shape[2]
    coupled = nmt.compute_coupled_cell(fields[a], fields[b])
    powers[a, b] = workspace.decouple_cell(coupled - noise.reshape(flat))
    total = (workspace.couple_cell(sky.reshape(flat)).reshape(sky.shape) + noise) / np.mean(
        window**2
    )
    spectra[a, b], spectra[b, a] = total.reshape(flat), total.swapaxes(0, 1).reshape(flat)

coupling = nmt.NmtCovarianceWorkspace.from_fields(fields["A", 2], fields["A", 2])
variances = {}
for (a, b), (c, d) in combinations_with_replacement(pairs, 2):
    block = nmt.gaussian_covariance(
        coupling,
        *(field[1] for field in (a, b, c, d)),
        *(spectra[pair] for pair in ((a, c), (a, d), (b, c), (b, d))),
        workspaces[a, b],
        workspaces[c, d],
    )
    if (a, b) == (c, d):
        names = product(ROWS[a[1]], ROWS[b[1]])
        for (x, y), row in zip(names, np.diag(block).reshape(len(edges) - 1, -1).T):
            variances[f"{a[0]}_x_{b[0]}/{'TEB'[x]}{'TEB'[y]}"] = row
np.savez(path.with_name("namaster.npz"), **variances)
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)
