import os
import shutil
import subprocess

import pytest

from tests.service.rig import Mosquitto, small_config
from tracker.tracking.warmup import warm_up


@pytest.fixture(scope="session", autouse=True)
def compiled_kernels():
    """So that no test's patience is spent on the compiler."""
    warm_up(small_config())


@pytest.fixture
def new_broker(tmp_path, missing_program):
    """Makes a mosquitto that is not yet started, and stops it after the test."""
    program = shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin:/usr/local/sbin")
    if program is None:
        missing_program("mosquitto")
    brokers = []

    def make(*settings):
        brokers.append(Mosquitto(program, tmp_path, *settings))
        return brokers[-1]

    yield make
    for broker in brokers:
        broker.stop()


@pytest.fixture
def broker(new_broker):
    return new_broker().start()


@pytest.fixture(scope="session")
def certificate(tmp_path_factory, missing_program):
    """A self-signed certificate for 127.0.0.1, and its key."""
    if shutil.which("openssl") is None:
        missing_program("openssl")
    folder = tmp_path_factory.mktemp("tls")
    request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -subj /CN=test"
    names = [
        "-addext",
        "subjectAltName=IP:127.0.0.1",
        "-keyout",
        folder / "key.pem",
        "-out",
        folder / "cert.pem",
    ]
    subprocess.run([*request.split(), *names], check=True, capture_output=True)
    return folder / "cert.pem", folder / "key.pem"
