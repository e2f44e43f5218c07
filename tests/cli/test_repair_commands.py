"""`retry --downstream` and `--current`, `mark`, `diff`, and acting on many runs."""

import pytest

from dagu_common.errors import ConflictError, InvalidError
from dagu_common.protocol.states import State
from dagu_coordinator.operations import comparison, history, repair
from tests.support.retrying import retry_run

long = pytest.mark.long


def dag(site, **commands):
    """`a`, then `b`, then `c`, beside `side`. Each notes in a ledger that it ran."""
    depends = {"a": "[]", "b": "a", "c": "b", "side": "[]"}
    line = "  - {{id: {0}, depends: {1}, run: 'echo {0} >> {2}/ledger; {3}'}}"
    steps = [line.format(*each, site.home, commands.get(each[0], "true")) for each in depends.items()]
    site.write("job", "type: graph\nretry_policy: {limit: 0}\nsteps:\n" + "\n".join(steps))


def ran(site):
    """Since the last look."""
    ledger = site.home / "ledger"
    names = sorted(ledger.read_text().split()) if ledger.exists() else []
    ledger.unlink(missing_ok=True)
    return names


@long
def test_downstream_runs_a_step_and_its_dependents_and_no_other_failure(any_site):
    site = any_site
    dag(site, side="false")
    site.dagu("start", "job", "-r", "r", exits=1)
    ran(site)
    assert site.dagu("retry", "job", "--step", "b", "--downstream", "--dry-run").stdout == "b\nc\n"
    site.dagu("retry", "job", "--step", "b", "--downstream", "--note", "bad input", exits=1)
    assert ran(site) == ["b", "c"]
    status = site.json("status", "job")
    assert (status["attempt"], status["reason"]) == (2, "bad input")
    assert status["actor"]


@long
def test_current_takes_the_mended_file_and_earlier_attempts_keep_theirs(any_site):
    site = any_site
    dag(site, c="false")
    site.dagu("start", "job", "-r", "r", exits=1)
    ran(site)
    dag(site, b="echo edited")
    site.dagu("retry", "job", "--current")
    assert ran(site) == ["b", "c"]
    first, second = (
        history.definition_of(site.installation, each).source for each in site.run("job", "r").attempts
    )
    assert "false" in first
    assert "edited" in second
    assert "no step of job has changed" in site.dagu("retry", "job", "--current", exits=1).stderr
    site.dagu("cleanup", "job", "--retention-days", "0", "--yes")
    assert site.installation.store.read(lambda tx: tx.value("SELECT count(*) FROM definitions")) == 0


@long
def test_current_ships_the_mended_script_and_restores_the_checkpoint_of_a_kept_step(site):
    site.put("load.sh", b"exit 1\n")
    site.write(
        "job",
        """
        dependencies: [load.sh]
        retry_policy: {limit: 0}
        steps:
          - {id: fetch, run: 'echo $$ > data; cat data', checkpoint: data}
          - {id: load, depends: fetch, run: sh load.sh}
        """,
    )
    site.dagu("start", "job", "-r", "r", exits=1)
    site.put("load.sh", b"cat data\n")
    site.dagu("retry", "job", exits=1)
    site.dagu("retry", "job", "--current")
    assert site.log("job", "load", "r") == site.log("job", "fetch", "r", attempt=1) != b""


@long
def test_current_reaches_a_child_whose_own_file_was_mended(site):
    dag(site, c="false")
    site.write("parent", "{retry_policy: {limit: 0}, steps: [{action: dag.run, with: {dag: job}}]}")
    site.dagu("start", "parent", exits=1)
    ran(site)
    dag(site)
    site.dagu("retry", "parent", exits=1)
    assert ran(site) == ["c"]
    site.dagu("retry", "parent", "--current")
    assert ran(site) == ["c"]


@long
def test_a_marked_step_gives_its_output_to_the_retry_and_history_stays(any_site):
    site = any_site
    site.write(
        "job",
        """
        retry_policy: {limit: 1, interval_sec: 3600}
        steps:
          - {id: fetch, run: 'echo tried; exit 3', output: ROWS}
          - {id: load, depends: fetch, run: 'echo "$ROWS"'}
        """,
    )
    site.dagu("start", "job", "-r", "r", exits=1)
    assert "empty" in site.dagu("mark", "job", "failed", "-r", "", "--step", "fetch", exits=2).stderr
    marking = ("mark", "job", "succeeded", "-r", "r", "--step", "fetch")
    assert "it has ROWS" in site.dagu(*marking, "--output", "ROW=1", exits=1).stderr
    site.dagu(*marking, "--output", "ROWS=$(id) `id`", "--note", "by hand")
    first, marked = site.run("job", "r").attempts
    assert (first.state, first.retry_at) == (State.FAILED, None)
    assert (marked.cause, marked.reason, marked.completed) == ("marked", "by hand", False)
    assert site.log("job", "fetch", "r") == b"tried\n"
    assert site.dagu("retry", "job").stdout == "$(id) `id`\n"


def test_marking_the_last_failure_makes_a_success_that_is_told_of_and_can_be_undone(site):
    dag(site, c="false")
    site.dagu("start", "job", "-r", "r", exits=1)
    assert repair.mark(site.installation, "job", "r", "c", State.SUCCEEDED, {}, "").completed
    events = site.installation.store.read(lambda tx: tx.column("SELECT type FROM events ORDER BY id"))
    assert events[-4:] == ["run.failed", "run.succeeded", "run.recovered", "run.marked"]
    undone = repair.mark(site.installation, "job", "r", "a", State.FAILED, {}, "stale")
    assert undone.state is State.FAILED
    assert undone.error.endswith(": stale")
    with pytest.raises(InvalidError, match="name the step"):
        retry_run(site.installation, "job", "r", downstream=True)
    retry_run(site.installation, "job", "r")
    with pytest.raises(ConflictError, match="still queued"):
        repair.mark(site.installation, "job", "r", "a", State.SUCCEEDED, {}, "")


@long
def test_diff_names_what_changed_since_the_last_success(site):
    text = (
        "{retry_policy: {limit: 0}, dependencies: ['*.sh'], params: [{N: 1}],\nsteps: [{id: s, run: '%s'}]}"
    )
    site.put("same.sh", b"x")
    site.put("job.sh", b"exit 0")
    site.write("job", text % "sh job.sh ${params.N}")
    site.dagu("start", "job", "-r", "good")
    assert "has succeeded; name one" in site.dagu("diff", "job", exits=1).stderr
    site.put("job.sh", b"exit 4")
    site.put("new.sh", b"")
    site.write("job", text % "sh -e job.sh ${params.N}")
    site.dagu("start", "job", "-r", "bad", "--", "N=2", exits=1)
    found = site.json("diff", "job")
    assert found == site.json("diff", "job", "good", "bad")
    assert found["params"] == [{"name": "N", "before": "1", "after": "2"}]
    assert found["files"] == [{"path": "job.sh", "change": "changed"}, {"path": "new.sh", "change": "added"}]
    assert "+steps: [{id: s, run: 'sh -e job.sh" in found["definition"]
    [step] = found["steps"]
    assert (step["before"]["command"], step["after"]["exitCode"]) == ("sh job.sh 1", 4)
    assert "+sh -e job.sh 2" in site.dagu("diff", "job").stdout


def test_a_unified_diff_counts_lines_from_the_start_and_gives_up_on_a_rewrite():
    lines = [f"line {number}" for number in range(1, 10_001)]
    edited = [*lines[:4999], "new", *lines[5000:]]
    assert comparison._unified("\n".join(lines), "\n".join(edited))[0:5:4] == [
        "@@ -4997,7 +4997,7 @@",
        "-line 5000",
    ]
    [verdict] = comparison._unified("\n".join(lines), "\n".join(reversed(lines)))
    assert "too many to compare" in verdict


def test_the_stored_command_has_parameters_but_no_secret_and_no_other_variable(site):
    site.write(
        "job",
        """
        params: [{DAY: monday}]
        env: [{PRIVATE: undeclared}]
        secrets: [{name: TOKEN, provider: env, key: SOURCE}]
        steps:
          - {id: shell, run: 'true ${params.DAY} ${env.PRIVATE} $PRIVATE $TOKEN hunter2'}
          - {id: words, action: exec, with: {command: 'true', args: ['a ${params.DAY}', '${PRIVATE}']}}
        """,
    )
    site.dagu("start", "job", env={"SOURCE": "hunter2"})
    assert [step.command for step in site.run("job").status.steps] == [
        "true monday ${env.PRIVATE} $PRIVATE $TOKEN *******",
        "true 'a monday' '${PRIVATE}'",
    ]


@long
def test_the_stored_command_has_no_field_of_a_secret_and_no_item_of_a_loop(site):
    site.write(
        "job",
        """
        env: [{PRIVATE: undeclared}]
        secrets: [{name: LOGIN, provider: env, key: SOURCE}]
        steps:
          - {id: secret, run: 'printf %s "$LOGIN"', output: ONE}
          - {id: plain, run: 'echo [7]', output: TWO}
          - {id: use, depends: [secret, plain], run: 'true ${secret.output.password} ${plain.output[0]}'}
          - id: loop
            foreach:
              items: ['${LOGIN.password}', '${env.PRIVATE}']
              steps: [{id: each, run: 'true ${foreach.index} ${foreach.item}'}]
        """,
    )
    site.dagu("start", "job", env={"SOURCE": '{"password": "hunter2"}'})
    status = site.run("job").status
    assert status.steps[2].command == "true ${secret.output.password} 7"
    assert sorted(each.command for each in status.items) == [f"true {n} ${{foreach.item}}" for n in (0, 1)]
    assert b"hunter2" not in status.SerializeToString()


@long
def test_current_computes_a_parameter_again_only_if_its_expression_was_edited(site):
    text = """
        params: [{name: DAY, eval: $(echo WORD)}, {name: PID, eval: $(echo $$)}]
        steps: [{id: day, run: echo $DAY}, {id: pid, run: echo $PID $DAY}]
        """
    site.write("job", text.replace("WORD", "old"))
    site.dagu("start", "job", "-r", "r")
    site.write("job", text.replace("WORD", "new"))
    site.dagu("retry", "job", "--current")
    assert site.log("job", "day", "r") == b"new\n"
    assert site.log("job", "pid", "r") == site.log("job", "pid", "r", attempt=1).replace(b"old", b"new")


@long
def test_current_takes_a_step_that_only_the_file_of_today_has(site):
    site.write("job", "steps: [{id: a, run: date}]")
    site.dagu("start", "job")
    site.write("job", "steps: [{id: a, run: date}, {id: b, name: added, run: date}]")
    assert site.dagu("retry", "job", "--current", "--step", "b", "--dry-run").stdout == "added\n"


@long
def test_bulk_counts_asks_and_acts_only_on_what_matches(any_site):
    site = any_site
    site.write("job", "{labels: [team=a], steps: [{run: 'true'}]}")
    site.write("other", "steps: [{run: 'true'}]")
    for name, run_id in (("job", "a"), ("job", "b"), ("other", "c")):
        site.enqueue(name, run_id)
    assert "a filter needs --all" in site.dagu("stop", "job", "--labels", "team", exits=2).stderr
    assert "would stop 2 runs of 1 DAG" in site.dagu("stop", "--all", "--labels", "team", exits=2).stderr
    site.dagu("stop", "--all", "--labels", "team", "--yes", "--note", "outage")
    assert [site.run("job", each).attempt.error for each in "ab"] == ["stopped on request: outage"] * 2
    assert site.run("other", "c").attempt.state is State.QUEUED
    listed = site.dagu("retry", "--all", "--dry-run").stdout.splitlines()
    assert [line.split()[1] for line in listed[1:]] == ["a", "b"]
    assert "Queued a retry of 2 runs" in site.dagu("retry", "--all", "--yes").stderr
    site.enqueue("job", "later")
    site.scheduler()
    ends = {each: site.finished("job", each).attempt for each in ("a", "b", "later")}
    assert ends["later"].started_at <= ends["a"].started_at <= ends["b"].started_at
    assert "no such run" in site.dagu("retry", "--all").stderr
