"""A team's transforms and sums on real ranks."""

import pytest
from running import ROOT, python_on_ranks


def check(ranks, checks, *arguments):
    code = f"import sys, pathlib; from team_checks import *; run({checks})"
    done = python_on_ranks(ranks, code, *arguments, PYTHONPATH=str(ROOT / "tests/support"))
    assert (done.returncode, done.stdout.count("passed")) == (0, ranks), done.stderr


def test_a_team_computes_what_one_process_does():
    check(5, "transforms, sums, windows")


def test_chunks_of_large_maps_do_not_depend_on_the_team(tmp_path):
    check(3, "lambda team: large_maps(team, pathlib.Path(sys.argv[1]))", tmp_path)


@pytest.mark.long
def test_messages_may_exceed_two_gibibytes():
    check(2, "huge_messages")
