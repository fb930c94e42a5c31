"""Many workers on NATS JetStream. Needs the `cluster` extra."""

from importlib.util import find_spec

from tracker.errors import InputError

if find_spec("nats") is None:
    raise InputError(
        "NATS needs the extra anytime-tracker[cluster]; in a checkout, run pip install '.[cluster]'"
    )
