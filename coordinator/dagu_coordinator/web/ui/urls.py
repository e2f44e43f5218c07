"""Every address that a page mentions, under the prefix at which the app is mounted."""

from functools import lru_cache
from typing import NamedTuple
from urllib.parse import quote, urlencode

from dagu_coordinator.web.ui import assets


@lru_cache(maxsize=4096)
def _quoted(segment: str) -> str:
    """Cached because a page is asked for every few seconds, with hundreds of the same links."""
    return quote(segment, safe="", errors="replace")


class Urls(NamedTuple):
    root: str

    def to(self, /, *segments: str, **query: object) -> str:
        """Empty query values are left out."""
        path = f"{self.root}/{'/'.join(map(_quoted, segments))}"
        given = {key: value for key, value in query.items() if value}
        return f"{path}?{urlencode(given, errors='replace')}" if given else path

    def dag(self, reference: str, *tab: str, **query: object) -> str:
        return self.to("dags", reference, *tab, **query)

    def run(self, dag: str, run_id: str, *part: str, **query: object) -> str:
        return self.to("dag-runs", dag, run_id, *part, **query)

    def api(self, *segments: str, **query: object) -> str:
        return self.to("api", "v1", *segments, **query)

    def asset(self, name: str) -> str:
        return self.to("assets", name, v=assets.version(name))
