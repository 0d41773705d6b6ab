"""tests/ mirrors the package."""

from running import ROOT

TESTS = ROOT / "tests"
NOT_MIRRORED = {"support", "released"}


def test_every_folder_of_tests_has_a_package_of_its_path():
    folders = {path.parent.relative_to(TESTS) for path in TESTS.glob("*/**/*.py")}
    mirrored = [folder for folder in folders if folder.parts[0] not in NOT_MIRRORED]
    assert mirrored
    assert [f for f in mirrored if not (ROOT / "xpure" / f / "__init__.py").exists()] == []
