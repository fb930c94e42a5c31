from pathlib import Path

import pandas as pd
import pytest

EXAMPLES = Path(__file__).parents[2] / "docs" / "examples"


@pytest.fixture(autouse=True)
def only_warnings(caplog):
    """As in a notebook. A command that ran in an earlier test leaves the level at INFO."""
    caplog.set_level("WARNING", "tracker")


@pytest.fixture
def file():
    return EXAMPLES / "harbour.csv"


@pytest.fixture
def truth():
    return EXAMPLES / "harbour.truth.csv"


@pytest.fixture
def frame(file):
    return pd.read_csv(file, parse_dates=["time"])
