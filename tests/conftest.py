import os
from pathlib import Path

import pytest
from hypothesis import settings

RECORDINGS = Path(
    os.environ.get("TRACKER_RECORDINGS", Path(__file__).resolve().parents[2] / "shared" / "data")
)
NO_RECORDINGS = "the real recordings are absent; set TRACKER_RECORDINGS to their folder"

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """Start with the folders that have long tests. Quick files then keep every worker busy to the end."""
    slow = ("tests/service/", "tests/cli/", "tests/tracking/")
    items.sort(key=lambda item: not item.nodeid.startswith(slow))


def pytest_terminal_summary(terminalreporter):
    """The recordings may not be passed on, so CI can lack them. That must stand out from other skips."""
    skipped = [
        each for each in terminalreporter.stats.get("skipped", ()) if NO_RECORDINGS in str(each.longrepr)
    ]
    if skipped and os.environ.get("CI"):
        terminalreporter.section(
            "WARNING: ACCURACY ON REAL RECORDINGS WAS NOT TESTED", "!", red=True, bold=True
        )
        terminalreporter.line(f"{len(skipped)} tests were skipped, as {NO_RECORDINGS}.", red=True)


@pytest.fixture(scope="session")
def recordings():
    """The folder of real recordings, whose terms keep them out of the project."""
    if not (RECORDINGS / "robots").is_dir():
        pytest.skip(NO_RECORDINGS)
    return RECORDINGS


@pytest.fixture(scope="session")
def missing_program():
    """Call with what is missing: the test is skipped on a developer's machine, and fails in CI."""

    def report(what):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{what} is not installed")

    return report
