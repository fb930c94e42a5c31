from urllib.parse import unquote

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tracker.errors import InputError
from tracker.service.transports.schemes import schemes_for
from tracker.service.transports.urls import escape_name, parse_address, parse_url


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("tcp://:5555", "tcp://127.0.0.1:5555"),
        ("tcp://[::1]:5555", "tcp://[::1]:5555"),
        ("ipc:///run/tracker/in", "ipc:///run/tracker/in"),
        ("mqtt://localhost/site/+/bearings/#", "mqtt://localhost:1883/site/+/bearings/#"),
        ("mqtts://me:hunter2@localhost/a", "mqtts://localhost:8883/a"),
    ],
)
def test_urls_are_read_and_shown_without_secrets(text, shown):
    url = parse_url(text, schemes_for("listen"))
    assert str(url) == shown
    assert "hunter2" not in repr(url)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("127.0.0.1:5555", "must start with tcp://"),
        ("smtp://me:hunter2@localhost:1", "must start with"),
        ("tcp://localhost", "expected HOST:PORT"),
        ("tcp://localhost:70000", "expected HOST:PORT"),
        ("tcp://localhost:1/a", "nothing may follow"),
        ("mqtt://me:hunter2@localhost", "topic is missing"),
        ("mqtt://me:hunter2/x@localhost/a", "expected HOST:PORT"),
        ("mqtt://localhost/#/a", "wildcard"),
        ("ipc://", "path is missing"),
    ],
)
def test_a_bad_url_names_its_fault_but_no_secret(text, cause):
    with pytest.raises(InputError, match=cause) as raised:
        parse_url(text, schemes_for("listen"))
    assert "hunter2" not in str(raised.value)


def test_a_port_alone_is_on_loopback():
    assert parse_address("8080") == parse_address(":8080") == ("127.0.0.1", 8080)


@given(st.text(min_size=1) | st.text("a/#+.*>% \n\0", min_size=1))
def test_an_escaped_name_is_one_level_and_can_be_read_back(name):
    escaped = escape_name(name)
    assert unquote(escaped) == name
    assert not set(escaped) & set("/#+.*> \t\r\n\0")
