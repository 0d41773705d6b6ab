"""Features work together, whichever of them a config combines."""

import pytest
from drawn_configs import check_means_and_errors, configs
from hypothesis import Phase, given, settings

WITHOUT_SHRINKING = settings(phases=[Phase.generate])  # which would take hours


@settings(WITHOUT_SHRINKING, max_examples=6)
@given(configs())
def test_means_and_errors_are_right(config):
    check_means_and_errors(config)


@pytest.mark.long
@settings(WITHOUT_SHRINKING, max_examples=25)
@given(configs())
def test_means_and_errors_are_right_in_more_configs(config):
    check_means_and_errors(config)
