"""Runs that wait, and the person who answers them."""

from dagu_coordinator.operations import answers, control
from dagu_coordinator.operations.answers import Target
from dagu_coordinator.store import events, questions
from tests.support.retrying import retry_run
from tests.support.runner import Ran
from tests.support.site import steps_of
from tests.support.waiting import wait_for


class Watched:
    """One run, which may not have begun."""

    def __init__(self, site, dag, run_id):
        self.site, self.dag, self.run_id = site, dag, run_id

    @classmethod
    def start(cls, runner, text, **params):
        return cls(runner.site, *runner.start(text, **params))

    @property
    def found(self):
        return self.site.run(self.dag, self.run_id)

    @property
    def steps(self):
        return steps_of(self.found)

    def waiting(self, attempt=1):
        """Wait until that attempt has let go of its worker."""

        def rests():
            run = self.found.attempt
            assert run.active, f"it ended as {run.state}: {run.error}"
            return run.state == "waiting" and run.number == attempt

        wait_for(rests, 30, f"attempt {attempt} of {self.dag} to wait")
        return self

    def askers(self, count=1):
        """Wait until this many questions are open in it and below it, and return their runs."""

        def asked():
            found = answers.holding_up(self.site.installation, self.found.attempt, 100)
            return len(found) == count and [Watched(self.site, run.dag, run.run_id) for run, _ in found]

        return wait_for(asked, 30, f"{count} questions of {self.dag}")

    def open_questions(self):
        run = self.found.attempt.run
        return self.site.installation.store.read(lambda tx: questions.open_below(tx, run, 100))

    def events(self, kind):
        wanted = events.Wanted(dag=self.dag, run_id=self.run_id)
        found = self.site.installation.store.read(lambda tx: events.after(tx, 0, wanted, 100))
        return [each.message for each in found if each.type == kind]

    def approve(self, step="", **inputs):
        return answers.approve(self.site.installation, self._target(step), inputs)

    def reject(self, step="", reason=""):
        return answers.reject(self.site.installation, self._target(step), reason)

    def push_back(self, step="", **inputs):
        return answers.push_back(self.site.installation, self._target(step), inputs)

    def complete(self, step="", **values):
        return answers.complete(self.site.installation, self._target(step), values, as_texts=False)

    def retry(self, step=""):
        retry_run(self.site.installation, self.dag, self.run_id, step)
        return self

    def stop(self):
        control.stop(self.site.installation, self.dag, self.run_id)
        return self.ended()

    def ended(self):
        self.site.finished(self.dag, self.run_id, timeout=30)
        return Ran(self.site, self.dag, self.run_id)

    def _target(self, step):
        return Target(self.dag, self.run_id, step)
