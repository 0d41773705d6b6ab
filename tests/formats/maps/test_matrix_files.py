"""Observation matrices as files: what is kept of them, and what is refused."""

import tracemalloc

import numpy as np
import pytest
from running import cap_mask, refusal, run, small_config, write_config
from scipy import sparse

import xpure
from xpure.formats.maps.matrix_file import order_of, read_matrix
from xpure.sphere.grids.grid import Grid
from xpure.sphere.grids.healpix import Healpix

SIZE = 3 * 3072
UNIT = sparse.eye_array(SIZE, format="csr")


class Trap:
    def __reduce__(self):
        return pytest.fail, ("a file was unpickled",)


def config_for(path, ordering="ring"):
    return small_config(maps={"A": {"filter": {"matrix": path, "ordering": ordering}}})


def saved(folder, matrix, name="matrix.npz"):
    sparse.save_npz(folder / name, matrix)
    return folder / name


def test_bad_matrices_get_one_message_each(tmp_path):
    def refused(path, *phrases):
        refusal(tmp_path, config_for(path), path.name, "maps.A.filter.matrix", *phrases)

    refused(saved(tmp_path, UNIT[:2304, :2304]), "2304 x 2304, as for Nside 8", "9216")
    refused(saved(tmp_path, UNIT * np.nan), "NaN")
    refused(saved(tmp_path, UNIT.tocoo()), "CSR")
    refused(saved(tmp_path, UNIT, "noiseweighted_obs_matrix.npz"), "de-weight")
    path = saved(tmp_path, UNIT)
    refusal(tmp_path, config_for(path, None), "`ordering`", "nested")
    whole, members = path.read_bytes(), dict(np.load(path))
    path.write_bytes(whole[: len(whole) // 2])
    refused(path, "damaged")
    np.savez(path, **members | {"indices": members["indices"] + 1})
    refused(path, "damaged")
    np.savez(path, **members | {"data": np.array([Trap()], object)})
    refused(path, "Python objects")


def test_rows_that_miss_the_mask_are_warned_of(tmp_path):
    rows = sparse.diags_array(np.tile(cap_mask(16), 3), format="csr")
    rows.eliminate_zeros()
    config = config_for(saved(tmp_path, rows), "nested") | {"coupling": {"precision": 1}}
    warnings = xpure.load(run(tmp_path, config)).warnings
    assert any("do not cover" in own and "filter.ordering" in own for own in warnings)


def test_a_band_that_the_filter_removes_is_named(tmp_path):
    config = small_config(maps={"A": {"filter": {"ring_polynomial": 50}}})
    with pytest.raises(xpure.InputError, match="leaves nothing of TT at l = 4 to 11"):
        xpure.run(write_config(tmp_path, config), threads=1)


@pytest.mark.parametrize("step", [1, 4])
def test_reading_holds_little_more_than_the_rows_that_are_kept(tmp_path, step):
    matrix = sparse.csr_array(
        sparse.random(SIZE, SIZE, 0.03, random_state=np.random.default_rng(0))
    )
    sparse.save_npz(tmp_path / "matrix.npz", matrix, compressed=False)
    grid = Grid(Healpix(16), np.arange(0, 3072, step))
    tracemalloc.start()
    order = order_of(grid.sphere, None, "ring", "key")
    found = read_matrix(tmp_path / "matrix.npz", "key", grid, range(3), order, iau=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (found.matrix != matrix[::step]).nnz == 0
    assert peak < 12 * matrix.nnz / step + 3e6  # a few chunks
