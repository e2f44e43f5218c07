"""An httpx transport that chooses the proxy for each request, and so again for each redirect.

httpx's own reading of `NO_PROXY` fails on IPv6 entries and matches no range.
"""

import ssl
from collections.abc import Mapping
from contextlib import suppress

import httpx

from dagu_worker.errors import StepError
from dagu_worker.steps.http.proxies import proxy_for


class ProxyTransport(httpx.AsyncBaseTransport):
    def __init__(self, environ: Mapping[str, str], tls: ssl.SSLContext) -> None:
        self._environ, self._tls = environ, tls
        # Making the first one imports httpcore, which must not happen later, on the event loop.
        self._by_proxy: dict[str | None, httpx.AsyncHTTPTransport] = {
            None: httpx.AsyncHTTPTransport(verify=tls)
        }

    async def handle_async_request(self, request: httpx.Request) -> httpx.Response:
        url = request.url
        proxy = proxy_for(url.scheme, url.raw_host.decode(), url.port, self._environ)
        if proxy and proxy not in self._by_proxy:
            self._by_proxy[proxy] = self._through(proxy)
        return await self._by_proxy[proxy].handle_async_request(request)

    async def aclose(self) -> None:
        for transport in self._by_proxy.values():
            await transport.aclose()

    def _through(self, proxy: str) -> httpx.AsyncHTTPTransport:
        """The error does not quote the address, which may hold a password."""
        with suppress(ValueError, ImportError, httpx.InvalidURL):
            url = httpx.URL(proxy)
            if url.host and 0 <= (url.port or 0) < 65536:
                return httpx.AsyncHTTPTransport(verify=self._tls, proxy=url)
        raise StepError("the worker's proxy variables must hold http:// or https:// addresses")
