"""A DAG whose one step stops half way until a test lets it go on."""

from tests.support.waiting import wait_for

HALF = 20_000
FIRST_HALF = "".join(f"{number}\n" for number in range(1, HALF + 1)).encode()
WHOLE = "".join(f"{number}\n" for number in range(1, 2 * HALF + 1)).encode()


class Gated:
    """Each run has a gate of its own. `more` holds further top-level keys."""

    def __init__(self, site, more="", name="gated"):
        self.site, self.name, self.folder = site, name, site.root / f"{name}-gates"
        self.folder.mkdir()
        script = (
            f'cd {self.folder}; echo $$ >> "$DAG_RUN_ID.began"; seq 1 {HALF}; '
            'until [ -e "$DAG_RUN_ID.open" ]; do sleep 0.1; done; '
            f'seq {HALF + 1} {2 * HALF}; touch "$DAG_RUN_ID.ended"'
        )
        site.write(name, f"steps: [{{id: work, run: '{script}'}}]\n{more}")

    def start(self, run_id="r"):
        """Enqueue a run, and return its step's process id once the first half is stored."""
        self.site.enqueue(self.name, run_id)
        wait_for(lambda: self.log(run_id) == FIRST_HALF, what="the first half of the log")
        self.site.running(self.name, run_id)
        return self.executions(run_id)[-1]

    def open(self, run_id="r"):
        (self.folder / f"{run_id}.open").touch()

    def run_to_end(self, run_id="r"):
        """Open the gate and wait for the step itself, whether or not any coordinator hears of it."""
        self.open(run_id)
        wait_for((self.folder / f"{run_id}.ended").exists, what="the step to end")

    def executions(self, run_id="r"):
        began = self.folder / f"{run_id}.began"
        return [int(pid) for pid in began.read_text().split()] if began.exists() else []

    def log(self, run_id="r", attempt=None):
        return self.site.log(self.name, "work", run_id, attempt=attempt)

    def finished(self, run_id="r"):
        return self.site.finished(self.name, run_id)

    def assert_ran_once_and_whole(self, run_id="r"):
        found = self.finished(run_id)
        assert [(each.state, each.error) for each in found.attempts] == [("succeeded", "")]
        assert self.log(run_id) == WHOLE
        assert len(self.executions(run_id)) == 1
        return found
