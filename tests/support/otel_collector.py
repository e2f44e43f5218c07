"""A real OpenTelemetry collector, rotel, which prints each span that it is sent."""

import re
import subprocess
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

from tests.support.waiting import free_port, is_listening, wait_for


class PrintedSpan(NamedTuple):
    name: str
    trace: str
    id: str
    parent: str
    error: str | None
    attributes: dict
    resource: dict

    @property
    def traceparent(self):
        return f"00-{self.trace}-{self.id}-01"


class OtelCollector:
    def __init__(self, folder):
        program = Path(find_spec("rotel").origin).with_name("rotel-agent")
        self.log_path, self.grpc_port, self.http_port = folder / "collector.log", free_port(), free_port()
        self.grpc, self.http = f"127.0.0.1:{self.grpc_port}", f"http://127.0.0.1:{self.http_port}/v1/traces"
        options = [f"--otlp-grpc-endpoint={self.grpc}", f"--otlp-http-endpoint=127.0.0.1:{self.http_port}"]
        options += ["--exporter=blackhole", "--debug-log=traces", "--debug-log-verbosity=detailed"]
        with open(self.log_path, "wb") as log:
            self.process = subprocess.Popen([program, "start", *options], env={}, stdout=log, stderr=log)
        try:
            wait_for(lambda: is_listening(self.grpc_port) and is_listening(self.http_port), what="rotel")
        except BaseException:
            self.close()
            raise

    @property
    def key(self):
        """The `otel` of a DAG."""
        return f"otel: {{enabled: true, endpoint: '{self.grpc}', insecure: true}}"

    def spans(self):
        found = []
        for group in self.log_path.read_text().split("ResourceSpans #")[1:]:
            head, *spans = re.split(r"(?m)^Span #\d+$", group)
            found += [_span(text, _attributes(head)) for text in spans if ".status: " in text]
        return found

    def trace_of(self, run_id, count, attempt=1):
        """The spans of the trace that a run is in, by name, once there are so many."""

        def whole():
            spans, wanted = self.spans(), {"dag.run_id": run_id, "dag.attempt": attempt}
            traces = {each.trace for each in spans if wanted.items() <= each.attributes.items()}
            found = {each.name: each for each in spans if each.trace in traces}
            return len(found) >= count and found

        return wait_for(whole, what=f"{count} spans of {run_id} in {self.log_path}")

    def close(self):
        self.process.kill()
        self.process.wait(60)


def _attributes(text):
    pairs = re.findall(r"(?m)^ +-> (\S+): (Str|Int)\((.*)\)$", text)
    return {name: int(value) if kind == "Int" else value for name, kind, value in pairs}


def _span(text, resource):
    fields = dict(re.findall(r"(?m)^    (\w[\w ]*?) *: (.*)$", text))
    error = fields["Status message"] if fields["Status code"] == "STATUS_CODE_ERROR" else None
    ids = fields["Trace ID"], fields["ID"], fields["Parent ID"]
    return PrintedSpan(fields["Name"], *ids, error, _attributes(text), resource)
