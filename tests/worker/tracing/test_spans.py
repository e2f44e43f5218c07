"""What a real collector receives."""

import pytest

CALLER = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01"


def parents(spans):
    names = {span.id: name for name, span in spans.items()}
    return {name: names.get(span.parent, span.parent) for name, span in spans.items()}


def test_a_run_and_its_steps_and_a_child_on_another_worker_are_one_trace(run, collector):
    ran = run(
        f"""
        {collector.key}
        handler_on: {{exit: {{run: 'true'}}}}
        steps:
          - {{id: show, run: printenv TRACEPARENT}}
          - {{id: each, foreach: {{items: [a], steps: [{{id: body, run: 'true'}}]}}}}
          - {{id: call, action: dag.run, with: {{dag: child}}, worker_selector: {{far: true}}}}
          - {{id: bad, run: exit 3, retry_policy: {{limit: 1, interval_sec: 0}}}}
          - {{id: never, run: 'true', depends: bad}}
        ---
        name: child
        otel: {{enabled: true, endpoint: '{collector.http}', resource: {{service.name: 'of-${{DAG_NAME}}'}}}}
        steps: [{{id: inner, run: 'true'}}]
        """
    )
    spans, root = collector.trace_of(ran.run_id, 9), f"DAG: {ran.dag}"
    assert parents(spans) == {
        root: "",
        **{f"Step: {name}": root for name in ("show", "each", "call", "bad", "onExit")},
        "Step: each[0].body": "Step: each",
        "DAG: child": "Step: call",
        "Step: inner": "DAG: child",
    }
    own = {"dag.name": ran.dag, "dag.run_id": ran.run_id, "dag.status": "failed", "dag.attempt": 1}
    assert (spans[root].attributes, spans[root].error) == (own, ran.error)
    bad = {"step.name": "bad", "step.status": "failed", "step.exit_code": 3, "step.retries": 1}
    assert (spans["Step: bad"].attributes, spans["Step: bad"].error) == (bad, "exit status 3")
    assert (spans["Step: show"].traceparent, spans["Step: show"].error) == (ran.out("show").strip(), None)
    assert spans["DAG: child"].attributes["dag.parent_run_id"] == ran.run_id
    assert [spans[name].resource["service.name"] for name in (root, "DAG: child")] == ["dagu", "of-child"]


def test_secrets_are_masked_in_errors_and_resource_attributes(run, collector):
    ran = run(
        f"""
        secrets: [{{name: TOKEN, provider: env, key: HOST_SECRET}}]
        otel:
          enabled: true
          endpoint: {collector.http}
          resource: {{leak: 'a ${{TOKEN}}', host: '${{HOST_ONLY}}', own: '${{DAGU_AUTH_TOKEN}}'}}
        steps: [{{id: bad, action: exec, with: {{command: '/no/${{TOKEN}}'}}}}]
        """
    )
    span = collector.trace_of(ran.run_id, 2)["Step: bad"]
    expected = {"leak": "a *******", "host": "from the host", "own": "${DAGU_AUTH_TOKEN}"}
    assert expected.items() <= span.resource.items()
    assert "/no/*******" in span.error
    assert "s3cr3t" not in collector.log_path.read_text()


def test_a_run_without_otel_has_no_trace_context(run):
    assert run("steps: [{run: 'echo ${TRACEPARENT:-none}'}]").out() == "none\n"


@pytest.mark.parametrize(
    ("keys", "warning"),
    [
        ("endpoint: '${env.UNSET}'", '${env.UNSET} in "otel.endpoint" has no value'),
        ("endpoint: '${HOST_ONLY}'", 'invalid "otel.endpoint": expected host:port'),
        ("endpoint: 'localhost:1', headers: {a: é}", '"otel.headers.a" must be one line'),
    ],
)
def test_settings_that_turn_out_wrong_are_a_warning_on_a_run_that_goes_on(run, keys, warning):
    ran = run(f"otel: {{enabled: true, {keys}}}\nsteps: [{{run: 'true'}}]")
    [given] = ran.found.status.warnings
    assert (ran.state, given.startswith(f"the run is not traced: {warning}")) == ("succeeded", True)


@pytest.mark.long
def test_a_retried_child_is_in_the_trace_of_its_parents_retry(run, collector):
    ran = run(
        f"""
        {collector.key}
        steps: [{{id: call, action: dag.run, with: {{dag: child}}}}]
        ---
        name: child
        {collector.key}
        steps: [{{id: inner, run: 'test -e $HERE/once || ! touch $HERE/once'}}]
        """
    ).retry()
    first, second = (collector.trace_of(ran.run_id, 4, attempt)["DAG: child"] for attempt in (1, 2))
    assert [each.attributes["dag.status"] for each in (first, second)] == ["failed", "succeeded"]
    assert first.trace != second.trace


@pytest.mark.long
def test_a_trace_goes_on_through_a_child_without_otel_and_into_a_queued_run(run, collector):
    queued = run.write(f"{collector.key}\nsteps: [{{id: last, run: 'true'}}]")
    ran = run(
        f"""
        {collector.key}
        steps: [{{id: call, action: dag.run, with: {{dag: plain}}}}]
        ---
        name: plain
        steps: [{{action: dag.enqueue, with: {{dag: {queued}}}}}]
        """
    )
    assert parents(collector.trace_of(ran.run_id, 4))[f"DAG: {queued}"] == "Step: call"


@pytest.mark.long
def test_runs_that_time_out_or_cannot_be_set_up_have_failed_spans(run, collector):
    unready = run(f"{collector.key}\nsecrets: [{{name: A, provider: env, key: UNSET}}]\nsteps: [echo]")
    late = run(f"{collector.key}\ntimeout_sec: 0.5\nsteps: [{{id: slow, run: sleep 100}}]")
    assert [span.error for span in collector.trace_of(unready.run_id, 1).values()] == [unready.error]
    assert [span.error for span in collector.trace_of(late.run_id, 2).values()] == [late.error] * 2


def test_dagu_start_continues_its_callers_trace_with_the_settings_of_base_yaml(site, collector):
    base = f"otel: {{enabled: true, endpoint: '{collector.grpc}', insecure: true, resource: {{a: x, b: x}}}}"
    site.configure(base, "base.yaml")
    site.write("job", "otel: {resource: {b: 2}}\nsteps: [{id: show, run: printenv TRACESTATE}]")
    site.dagu("start", "job", "--run-id=called", env={"TRACEPARENT": CALLER, "TRACESTATE": "vendor=1"})
    root = collector.trace_of("called", 2)["DAG: job"]
    assert f"00-{root.trace}-{root.parent}-01" == CALLER
    assert root.resource == {"service.name": "dagu", "a": "x", "b": "2"}
    assert site.log("job", "show") == b"vendor=1\n"


@pytest.mark.long
def test_a_caller_that_is_not_sampled_is_passed_on_and_nothing_is_recorded(site, collector):
    site.write("job", f"{collector.key}\nsteps: [{{id: show, run: printenv TRACEPARENT}}]")
    site.dagu("start", "job", "--run-id=unsampled", env={"TRACEPARENT": f"{CALLER[:-1]}0"})
    site.dagu("start", "job", "--run-id=malformed", env={"TRACEPARENT": "nonsense"})
    assert collector.trace_of("malformed", 2)["DAG: job"].parent == ""
    assert site.log("job", "show", "unsampled").decode() == f"{CALLER[:-1]}0\n"
    assert "unsampled" not in collector.log_path.read_text()


@pytest.mark.long
@pytest.mark.parametrize("module", ["opentelemetry", "opentelemetry.proto"])
def test_without_the_extra_a_run_goes_on_and_says_how_to_install_it(site, collector, module):
    (site.root / "sitecustomize.py").write_text(f"import sys\nsys.modules['{module}'] = None\n")
    site.write("job", f"{collector.key}\nsteps: [{{run: 'true'}}]")
    result = site.dagu("start", "job", env={"PYTHONPATH": str(site.root)})
    assert "tracing needs an extra; run: pip install 'dagu-py[otel]'" in result.stdout + result.stderr


@pytest.mark.long
def test_every_span_of_a_large_run_arrives(run, collector):
    body = "steps: [{id: body, action: noop}]"
    ran = run(f"{collector.key}\nsteps: [{{id: each, foreach: {{items: {list(range(5000))}, {body}}}}}]")
    assert len(collector.trace_of(ran.run_id, 5002)) == 5002
