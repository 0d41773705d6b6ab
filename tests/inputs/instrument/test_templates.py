"""Files of templates that are refused."""

import numpy as np
import pytest
from running import correlated_maps, refusal, small_config, write_stokes

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SKY, DUST, GROUND = (correlated_maps(16, seed) for seed in range(3))


def test_bad_templates_are_refused(tmp_path):
    def config(maps, **cards):
        sky = write_stokes(tmp_path / "sky.fits", SKY)
        template = write_stokes(tmp_path / "dust.fits", maps, **cards)
        return small_config(maps={"A": {"file": sky, "templates": [template]}})

    refusal(tmp_path, config(DUST * np.nan), "dust.fits", "maps.A.templates", "NaN")
    refusal(tmp_path, config(correlated_maps(8)), "dust.fits", "Nside 8")
