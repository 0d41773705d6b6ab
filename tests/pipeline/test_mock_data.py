"""Mock data are called so in the files, the log and the report."""

import re

import pytest
from astropy.io import fits
from running import PATCH_CONFIG, run

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_mock_data_are_never_called_observed(tmp_path, capsys):
    changes = {"simulations": {"count": 12, "mock_data": True}, "plots": True}
    out = run(tmp_path, PATCH_CONFIG | changes)
    assert fits.getval(out / "hybrid/spectra.fits", "DATA", 1) == "mock"
    page = re.sub(r"base64,[^\"]*", "", (out / "report.html").read_text(encoding="utf-8"))
    for text in (capsys.readouterr().out, page):
        assert "mock" in text.lower() and not re.search(r"[Oo]bserved (?!where|pixels)", text)
