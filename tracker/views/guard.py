"""Who may read the daemon's pages, and what a browser may do with them."""

import contextlib
import hashlib
import hmac
import ipaddress
import logging
import socket
from collections.abc import Sequence
from urllib.parse import parse_qs, urlsplit

from aiohttp import web
from aiohttp.typedefs import Handler

from tracker.config.http import TOKEN_VARIABLE, Http
from tracker.errors import set_option
from tracker.service.monitoring.http import MAY_READ
from tracker.service.transports.urls import is_loopback, parse_address

log = logging.getLogger(__name__)

# Plotly styles its SVG inline. Scripts get no such leave.
_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data: {images}; "
    "connect-src 'self' {images}; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)
HEADERS = {
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}


class Guard:
    """Checks the Host header and the token of each request. `/healthz` gives its status to all."""

    def __init__(self, settings: Http, address: str, image_sources: Sequence[str]) -> None:
        self._headers = HEADERS | {"Content-Security-Policy": _POLICY.format(images=" ".join(image_sources))}
        bound = parse_address(address)[0].lower()
        self._hosts = {"localhost", bound, *(_host_of(name) for name in settings.allowed_hosts)} - {""}
        token = settings.token()
        self._digest = None if token is None else _digest(token)
        if not is_loopback(bound):
            self._hosts.add(_host_of(socket.gethostname()))
            if token is None:
                log.warning("Anyone who can reach %s can read the tracks; set %s.", address, TOKEN_VARIABLE)

    def attach(self, app: web.Application) -> None:
        app.middlewares.append(self._check)
        app[MAY_READ] = self._may_read
        app.on_response_prepare.append(self._add_headers)

    async def _add_headers(self, request: web.Request, response: web.StreamResponse) -> None:
        response.headers.update(self._headers)
        response.headers.setdefault("Cache-Control", "no-cache")

    @web.middleware
    async def _check(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if request.path != "/healthz":
            self._admit(request)
        return await handler(request)

    def _may_read(self, request: web.Request) -> bool:
        with contextlib.suppress(web.HTTPClientError):
            self._admit(request)
            return True
        return False

    def _admit(self, request: web.Request) -> None:
        self._check_host(request)
        if self._digest is not None:
            self._check_token(request, self._digest)

    def _check_host(self, request: web.Request) -> None:
        # Another site can point a name of its own at this machine, but never a bare address.
        host = _host_of(request.headers.get("Host", "localhost"))
        if host not in self._hosts and _address(host) is None:
            option = set_option("http.allowed_hosts", [host])
            raise web.HTTPForbidden(text=f"To use the name {host!r}, start the tracker with {option}\n")

    def _check_token(self, request: web.Request, digest: str) -> None:
        # Cookies ignore ports, so two daemons on one machine need different names.
        cookie = f"tracker_{_digest(request.host)[:8]}"
        scheme, _, bearer = request.headers.get("Authorization", "").partition(" ")
        # In a query `+` stands for a space, but in a pasted token it stands for itself.
        pasted = parse_qs(request.rel_url.raw_query_string.replace("+", "%2B")).get("token", [])
        offered = list(map(_digest, [*request.query.getall("token", []), *pasted]))
        if cookie in request.cookies:
            offered.append(request.cookies[cookie])
        if scheme.lower() == "bearer":
            offered.append(_digest(bearer.strip()))
        if not any(hmac.compare_digest(_bytes(given), _bytes(digest)) for given in offered):
            cause = "The token is wrong, or has changed" if offered else "This tracker needs its token"
            raise web.HTTPUnauthorized(
                text=f"{cause}. Add ?token=... to the address, "
                "or send the header Authorization: Bearer ...\n",
                headers={"WWW-Authenticate": "Bearer"},
            )
        if request.path == "/" and "token" in request.query:
            # Keep the token out of the address bar, and so out of bookmarks and screenshots.
            rest = request.rel_url.without_query_params("token").raw_query_string
            onward = web.HTTPSeeOther(f"./?{rest}" if rest else "./")
            onward.set_cookie(cookie, digest, httponly=True, samesite="Lax")
            raise onward


def _bytes(text: str) -> bytes:
    return text.encode(errors="backslashreplace")


def _digest(text: str) -> str:
    return hashlib.sha256(_bytes(text)).hexdigest()


def _host_of(address: str) -> str:
    try:
        return (urlsplit(f"//{address}").hostname or "").rstrip(".")
    except ValueError:
        return ""


def _address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None
