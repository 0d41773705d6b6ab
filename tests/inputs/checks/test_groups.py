"""Many splits, and keys that go with splits."""

import numpy as np
import pytest
from running import analysed, correlated_maps, refusal, small_config, warned, write_stokes

import xpure
from xpure import limits

NOISE = {"uK_arcmin": 3}


def split_config(count, **changes):
    maps = {"s": {"splits": count, "fields": "QU", "noise": NOISE}}
    return small_config(maps=maps, pairs="coadds", formalisms=["standard"], **changes)


def differences(results):
    return [name[7:] for name in results.tables("standard", "splits") if "DIFF" in name]


def test_neighbours_are_some_of_all_differences(monkeypatch):
    config = split_config(4, simulations={"mock_data": True}, covariance={"probes": 1})
    every, some = analysed(config), analysed(config | {"split_differences": "neighbours"})
    assert len(differences(every)) == 6 and differences(some) == ["1_2", "2_3", "3_4"]
    for column in ("BB", "BB_ERR"):
        ours, right = (r.splits("standard", "s/NULL_2_3")[column] for r in (some, every))
        np.testing.assert_allclose(ours, right, rtol=1e-10)
    monkeypatch.setattr(limits, "DIFFERENCES", 5)
    assert differences(analysed(config)) == differences(some)
    with pytest.raises(xpure.InputError, match=r"6 differences.*split_differences: neighbours"):
        analysed(config | {"split_differences": "all"})


def test_the_most_splits_run_and_more_are_refused(tmp_path):
    assert len(differences(analysed(split_config(limits.MAPS)))) == limits.MAPS - 1
    maps = {f"s{n}": {"splits": limits.MAPS} for n in range(3000)}
    refusal(tmp_path, small_config(maps=maps), "limit of 256 maps")


def test_a_refusal_for_memory_suggests_coadds(tmp_path):
    maps = {f"f{n}": {"splits": 8, "noise": NOISE} for n in range(6)}
    config = small_config(maps=maps, bins={"width": 1}, simulations={"count": 10})
    refusal(tmp_path, config, "pairs: coadds", "split_differences: neighbours")


def test_each_split_has_its_own_templates(tmp_path):
    for split in (1, 2):
        write_stokes(tmp_path / f"ground_{split}.fits", correlated_maps(16, split))
    pattern = str(tmp_path / "ground_{split}.fits")
    maps = {"s": {"splits": 2, "file": pattern, "templates": [{"file": pattern, "unit": "mK"}]}}
    results = analysed(small_config(maps=maps))
    for name in ("s_1", "s_2"):
        assert list(results.templates(name)["AMPLITUDE"]) == pytest.approx([1e-3, 1e-3])


def test_a_map_of_t_alone_takes_its_mask_for_an_optimised_window():
    maps = {"T": {"fields": "T"}, "P": {"noise": NOISE}}
    optimised, plain = (
        analysed(small_config(maps=maps, formalisms=["standard"], windows={"standard": window}))
        for window in ({"kind": "optimal", "bands_per_set": 9}, {"kind": "mask"})
    )
    np.testing.assert_allclose(*(r.windows("standard", "T") for r in (optimised, plain)), atol=1e-9)


def test_a_quadratic_section_without_its_formalism():
    assert warned(analysed(small_config(quadratic={"nside": 8})), "Add quadratic to `formalisms`")
