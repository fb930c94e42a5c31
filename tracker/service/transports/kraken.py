"""`kraken://`: polls the page on which a KrakenSDR shows its latest records."""

import asyncio
import os
import time

import aiohttp

from tracker.errors import BearingError
from tracker.formats.read.cells import number_in
from tracker.formats.read.kraken_channels import Channels
from tracker.formats.read.kraken_live import KrakenBearings, page_records
from tracker.formats.read.kraken_records import KrakenRecord
from tracker.formats.read.live import as_refusal, encode_converted
from tracker.messages import Bearing
from tracker.service.transports.link import Backoff, Link
from tracker.service.transports.protocol import Hub, Input
from tracker.service.transports.urls import Url

PAGE = "DOA_value.html"
MAX_PAGE_BYTES = 262_144  # Six times a page with the receiver's most frequencies.
_TIMEOUT_S = 5.0  # Long for a car's Wi-Fi, where a lost request is better made again.
_UNREADABLE_POLLS = 5  # A page is half written for a moment. One that stays so is something else.
_REMEMBERED = 1024  # Records, by which a repeat is known: many pages, in case a cache serves an old one.


class _Refused(Exception):
    """The server answers, but not with the page."""


class KrakenInput(Input):
    """One receiver. Its records pass by unseen while the daemon is away or the link is down."""

    def __init__(self, url: Url, hub: Hub) -> None:
        self.link = Link(str(url), "input", is_up=False)
        self._address = f"http://{url.authority}/{PAGE}"
        self._hub = hub
        self._bearings = KrakenBearings(hub.config, str(url), hub.shared(_channels))
        self._page: bytes | None = None
        self._unreadable: BearingError | None = None  # Why the present page gave no record.
        self._unreadable_polls = 0
        self._seen: dict[str, None] = {}

    async def run(self) -> None:
        backoff, poll_s = Backoff(0.2), self._hub.config.input.kraken_poll_s
        timeout = aiohttp.ClientTimeout(total=_TIMEOUT_S)
        async with aiohttp.ClientSession(timeout=timeout, skip_auto_headers=["Accept-Encoding"]) as session:
            while True:
                due = time.monotonic() + poll_s
                try:
                    page = await self._fetch(session)
                except (aiohttp.ClientError, OSError, _Refused) as error:
                    self.link.fail(_cause(error))
                    await backoff.wait()
                else:
                    backoff.reset()
                    self.link.recover()
                    try:
                        self._take(page)
                    except Exception as error:
                        self._hub.refuse(as_refusal(error), self.link.name)
                await asyncio.sleep(due - time.monotonic())

    async def _fetch(self, session: aiohttp.ClientSession) -> bytes:
        page = b""
        async with session.get(self._address, allow_redirects=False) as response:
            if response.status != 200:
                raise _Refused(f"/{PAGE} answers HTTP {response.status}; a KrakenSDR has it on port 8081")
            try:
                async for chunk in response.content.iter_any():
                    if len(page := page + chunk) > MAX_PAGE_BYTES:
                        raise _Refused(f"/{PAGE} is beyond the limit of {MAX_PAGE_BYTES:,} bytes")
            except aiohttp.ClientPayloadError:  # The page shrank after the server had stated its length.
                if not page:
                    raise
        return page

    def _take(self, page: bytes) -> None:
        if page != self._page:
            is_first, self._page = self._page is None, page
            records = list(page_records(page.decode(errors="surrogateescape")))
            errors = [record for record in records if isinstance(record, BearingError)]
            self._unreadable = errors[0] if errors and len(errors) == len(records) else None
            if errors and self._unreadable_polls < _UNREADABLE_POLLS:
                self._hub.refuse(errors[0], self.link.name)
            for record in records:
                if isinstance(record, KrakenRecord) and self._is_new(record):
                    self._pass_on(record, is_first)
        self._unreadable_polls = self._unreadable_polls + 1 if self._unreadable else 0
        if self._unreadable_polls == _UNREADABLE_POLLS:
            self.link.fail(f"/{PAGE} holds no KrakenSDR record: {self._unreadable}", "reading")
        elif not self._unreadable:
            self.link.recover("reading")

    def _is_new(self, record: KrakenRecord) -> bool:
        """A receiver set to XML first writes each record as a log line, so one record has two spellings."""
        if not record.time_ms:
            return True
        key = f"{number_in(record.time_ms):.0f} {number_in(record.frequency_hz) / 1000:.0f}"
        if key in self._seen:
            return False
        self._seen[key] = None
        if len(self._seen) > _REMEMBERED:
            del self._seen[next(iter(self._seen))]
        return True

    def _pass_on(self, record: KrakenRecord, is_first: bool) -> None:
        try:
            bearing = self._bearings.read(record, at := time.time())
            if is_first and bearing.time == at:
                raise BearingError("retained", "the page may be from long ago, and its own time is not used")
        except Exception as error:
            self._hub.refuse(as_refusal(error), self.link.name)
            return
        if isinstance(bearing, Bearing):
            self._check_station(bearing.sensor)
            self._hub.receive(encode_converted(bearing), self, None)

    def _check_station(self, station: str) -> None:
        """Every receiver is named NOCALL until its owner names it."""
        owners = self._hub.shared(_station_owners)
        if len(owners) < _REMEMBERED and owners.setdefault(station, self.link.name) != self.link.name:
            message = f"{self.link.name} and {owners[station]} are both station {station!r}, and so count as"
            self._hub.throttle.warn("same_station", f"{message} one sensor; give each its own Station ID")


def _channels(hub: Hub) -> Channels:
    return Channels(hub.config.input.kraken_step_khz)


def _station_owners(_: Hub) -> dict[str, str]:
    return {}


def _cause(error: Exception) -> str:
    if isinstance(error, TimeoutError):
        return f"no answer in {_TIMEOUT_S:g} s"
    if isinstance(error, aiohttp.ClientResponseError):
        return "the answer is not HTTP; a KrakenSDR has its page on port 8081"
    if isinstance(error, OSError) and error.errno:
        return os.strerror(error.errno) if error.errno > 0 else error.strerror or "the host is unknown"
    return str(error)[:200] or "the connection was lost"
