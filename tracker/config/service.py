"""Settings of the daemon and the cluster worker. `configs/daemon.toml` explains each key.

No key holds a secret: each names a file, and an environment variable takes precedence.
"""

from typing import Annotated, Literal

from msgspec import Meta

from tracker.config.section import Positive, Section

Count = Annotated[int, Meta(ge=1, le=10**9)]
ZeroOrMore = Annotated[float, Meta(ge=0, le=1e12)]


class Daemon(Section, frozen=True):
    """`[daemon]`. An option on the command line replaces the key of the same name."""

    listen: tuple[str, ...] = ()
    publish: tuple[str, ...] = ()
    http: str | None = None
    journal: str | None = None
    refresh_s: Positive = 0.1
    refine_s: Positive = 10.0


class Limits(Section, frozen=True):
    """`[limits]`."""

    tracks: Count = 4096
    sensors: Count = 16_384
    queue: Count = 2048
    lines_per_s: Count = 10_000
    connections: Count = 256
    backpressure: bool = True
    memory_mb: Positive = 384.0
    expire_s: ZeroOrMore = 3600.0
    clock_tolerance_s: Positive = 5.0


class Journal(Section, frozen=True):
    """`[journal]`."""

    segment_mb: Positive = 256.0
    retain_mb: ZeroOrMore = 8192.0
    retain_days: ZeroOrMore = 30.0
    checkpoint_s: Positive = 20.0
    checkpoint_mb: Positive = 32.0


class Secured(Section, frozen=True):
    """What a connection to a broker needs: who we are, and whom we trust."""

    username: str | None = None
    password_file: str | None = None
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None


class Mqtt(Secured, frozen=True):
    """`[mqtt]`."""

    version: Literal["auto", "3.1.1", "5"] = "auto"
    client_id: str | None = None
    status_topic: Annotated[str, Meta(pattern=r"^[^+#\x00]+$")] = "tracker/status"
    session_expiry_s: Annotated[int, Meta(ge=0, le=2**32 - 1)] = 7 * 86_400
    keepalive_s: Annotated[int, Meta(ge=5, le=65_535)] = 30


class Zeromq(Section, frozen=True):
    """`[zeromq]`. CURVE keys are 40 characters of Z85; public ones are no secret."""

    secret_key_file: str | None = None
    allowed_keys: tuple[str, ...] = ()
    server_key: str | None = None


class Cluster(Secured, frozen=True):
    """`[cluster]`."""

    credentials_file: str | None = None
    partitions: Annotated[int, Meta(ge=1, le=4096)] = 32
    replicas: Annotated[int, Meta(ge=1, le=5)] | Literal["auto"] = "auto"
    lease_s: Annotated[float, Meta(ge=1, le=3600)] = 6.0
    retain_hours: Positive = 24.0
    checkpoint_s: Positive = 15.0
    checkpoint_particles: Annotated[int, Meta(ge=16, le=2**24)] = 1024
