"""Every address that a page mentions, under the prefix at which the app is mounted."""

from typing import NamedTuple
from urllib.parse import quote, urlencode

from dagu_coordinator.web.ui import assets


class Urls(NamedTuple):
    root: str

    def to(self, /, *segments: str, **query: object) -> str:
        """Empty query values are left out."""
        path = "/".join(quote(segment, safe="", errors="replace") for segment in segments)
        given = urlencode({key: value for key, value in query.items() if value}, errors="replace")
        return f"{self.root}/{path}{'?' if given else ''}{given}"

    def dag(self, reference: str, *tab: str, **query: object) -> str:
        return self.to("dags", reference, *tab, **query)

    def run(self, dag: str, run_id: str, *part: str, **query: object) -> str:
        return self.to("dag-runs", dag, run_id, *part, **query)

    def api(self, *segments: str) -> str:
        return self.to("api", "v1", *segments)

    def asset(self, name: str) -> str:
        return self.to("assets", name, v=assets.version(name))
