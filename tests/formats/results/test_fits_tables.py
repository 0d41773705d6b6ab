"""Result files, which xpure lays out itself, as astropy would."""

import numpy as np
from astropy.io import fits

from xpure.formats.results import fits_tables
from xpure.records.tables import Image, Table


def test_every_kind_of_entry_is_valid_fits_and_reads_back(tmp_path, monkeypatch):
    monkeypatch.setattr(fits_tables, "PIECE_BYTES", 100)
    columns = {
        "NAME": np.array(["a", "sky/DIFF_1_2"]),
        "FLAG": np.array([True, False]),
        "BAND": np.array([3, 2**40]),
        "SWAPPED": np.array([0.1, np.nan], ">f8"),
    }
    cube = np.random.default_rng(0).normal(size=(4, 5, 6))
    entries = {
        "a_x_B": Table(columns, {"SWAPPED": "uK^2"}, {"DOUBT": "word " * 40 + "end", "N": 1}),
        "again": Table(columns, {}, {"N": 1.0, "COADDS": True}),
        "cube": Image(cube.T, "uK^4"),
        "single": Image(lambda: cube.astype(np.float32)),
    }
    fits_tables.write_tables(tmp_path / "file.fits", entries, {"RUN_ID": "abc"})
    with fits.open(tmp_path / "file.fits") as hdus:
        hdus.verify("exception")
        assert [hdu.header["EXTNAME"] for hdu in hdus[1:]] == list(entries)
        for name, values in columns.items():
            np.testing.assert_array_equal(hdus[1].data[name], values)
        assert [hdu.columns["SWAPPED"].unit for hdu in hdus[1:3]] == ["uK^2", None]
        assert hdus[1].header["DOUBT"] == entries["a_x_B"].cards["DOUBT"]
        assert [type(hdu.header["N"]) for hdu in hdus[1:3]] == [int, float]
        assert np.array_equal(hdus[3].data, cube.T) and hdus[3].header["BUNIT"] == "uK^4"
        assert np.array_equal(hdus[4].data, cube.astype(np.float32))
