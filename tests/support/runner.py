"""Running small workflows on services that many tests share, so that a run costs milliseconds."""

import textwrap
from itertools import count

from dagu_common.protocol.status import all_steps
from dagu_coordinator.operations import control
from tests.support.retrying import retry_run
from tests.support.site import steps_of

_numbers = count(1)


class Ran:
    """A finished run."""

    def __init__(self, site, dag, run_id):
        self.site, self.dag, self.run_id = site, dag, run_id
        self.found = site.finished(dag, run_id, timeout=150)
        self.state, self.error = self.found.attempt.state, self.found.attempt.error
        self.attempts, self.steps = self.found.attempts, steps_of(self.found)

    def step(self, name):
        return next(step for step in all_steps(self.found.status) if step.name == name)

    def out(self, step="", stream="stdout", attempt=None):
        """What a step printed; the last step by default."""
        name = step or self.found.status.steps[-1].name
        return self.site.log(self.dag, name, self.run_id, stream, attempt).decode()

    def retry(self, step=""):
        retry_run(self.site.installation, self.dag, self.run_id, step)
        return Ran(self.site, self.dag, self.run_id)


class Runner:
    """`place` is "local" or "remote". Steps see `$HERE`, a folder that only this test uses."""

    def __init__(self, site, place, here):
        self.site, self.place, self.here = site, place, here

    def write(self, text):
        name = f"dag{next(_numbers)}"
        selector = "local" if self.place == "local" else "{far: true}"
        text = textwrap.dedent(text).replace("$HERE", str(self.here))
        self.site.write(name, f"worker_selector: {selector}\n{text}")
        return name

    def start(self, text, **params):
        name = self.write(text)
        return name, self.site.enqueue(name, **params)

    def __call__(self, text, **params):
        return self.wait(*self.start(text, **params))

    def wait(self, dag, run_id):
        return Ran(self.site, dag, run_id)

    def stop(self, dag, run_id):
        control.stop(self.site.installation, dag, run_id)
        return self.wait(dag, run_id)

    def lines(self, file):
        path = self.here / file
        return path.read_text().splitlines() if path.exists() else []
