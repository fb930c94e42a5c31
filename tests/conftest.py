import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """Start with the folders that have long tests. Quick files then keep every worker busy to the end."""
    slow = ("tests/service/", "tests/cli/", "tests/tracking/")
    items.sort(key=lambda item: not item.nodeid.startswith(slow))


@pytest.fixture(scope="session")
def recordings():
    """The folder of real recordings, whose terms keep them out of the project."""
    folder = Path(
        os.environ.get("TRACKER_RECORDINGS", Path(__file__).resolve().parents[2] / "shared" / "data")
    )
    if not (folder / "robots").is_dir():
        pytest.skip("the real recordings are absent; set TRACKER_RECORDINGS to their folder")
    return folder


@pytest.fixture(scope="session")
def missing_program():
    """Call with what is missing: the test is skipped on a developer's machine, and fails in CI."""

    def report(what):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{what} is not installed")

    return report
