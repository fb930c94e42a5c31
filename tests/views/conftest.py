import pytest

from tests.views.browsing import browser, page
from tracker.config.http import TOKEN_VARIABLE

__all__ = ["browser", "page"]


@pytest.fixture(autouse=True)
def no_token(monkeypatch):
    monkeypatch.delenv(TOKEN_VARIABLE, raising=False)
