"""Triggers and a webhook channel, which go on working beside the storm."""

import json
from collections import Counter
from contextlib import suppress

from dagu_common.errors import ConflictError, UnavailableError
from dagu_coordinator.operations import dags, triggering
from dagu_coordinator.store import firings, triggers
from tests.support.event_sink import EventSink, stored_ids
from tests.support.waiting import wait_for

SOURCE = "once"
KEYS = {
    "after": f"triggers: [{{completed: {SOURCE}, status: [succeeded, failed]}}]",
    "arrivals": "triggers: [{file: incoming/, stable_for: 500ms}]",
    "called": "overlap_policy: all",  # So that its firings wait, and a scheduler answers them.
}


class Triggered:
    """Make it before the coordinators, which read the channel from the site's variables."""

    def __init__(self, site):
        self._site, self._sink, self._folder = site, EventSink(), site.dags / "incoming"
        self._files, self._unanswered, self._called = [], [], []
        site.env |= self._sink.settings
        self._folder.mkdir()
        for name, keys in KEYS.items():
            site.write(name, f"{keys}\nmax_active_runs: 20\nsteps: [{{run: 'true'}}]")

    def wait_until_watching(self):
        wait_for(lambda: any(each.has_baseline for each in self._read(triggers.watches)), what="the watch")

    def add(self):
        """One more file, and one more call."""
        self._unanswered.append(name := f"t{len(self._files)}")
        self._files.append(str(self._folder / name))
        (self._folder / name).touch()
        self._call()

    def is_done(self):
        self._call()
        with suppress(UnavailableError):
            fired = {name: len(self._read(firings.recent, name, 10**6)) for name in KEYS}
            has_all = all(fired[name] >= len(causes) for name, causes in self._expected().items())
            return has_all and not self._unanswered and not self._read(firings.waiting)
        return False

    def check_deliveries(self, supervise, patience):
        stored = self._read(stored_ids)
        wait_for(lambda: supervise() or stored[-1] in self._sink.ids, patience, "the deliveries")
        assert self._sink.first_arrivals[: len(stored)] == stored

    def check_runs(self):
        """Returns how many each DAG had."""
        for name, causes in self._expected().items():
            runs = self._site.runs(name)
            assert Counter(run.started_by or run.run_id for run in runs) == Counter(causes), name
            fired = self._read(firings.recent, name, 10**6)
            assert sorted(each.run_id for each in fired) == sorted(run.run_id for run in runs), name
        return {name: len(causes) for name, causes in self._expected().items()}

    def close(self):
        self._sink.close()

    def _expected(self):
        ended = [f"{SOURCE} {run.run_id}" for run in self._site.runs(SOURCE)]
        return {"after": ended, "arrivals": self._files, "called": self._called}

    def _call(self):
        installation = self._site.installation
        with suppress(UnavailableError):
            while self._unanswered:
                body = json.dumps({"dagRunId": self._unanswered[0]}).encode()
                with suppress(ConflictError):  # An earlier try went through, though its answer was lost.
                    triggering.receive(installation, dags.find(installation, "called"), {}, body)
                self._called.append(self._unanswered.pop(0))

    def _read(self, operation, *arguments):
        return self._site.installation.store.read(lambda tx: operation(tx, *arguments))
