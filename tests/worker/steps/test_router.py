from tests.support.loading import order, refusal

ROUTED = """
    params: {value: ""}
    steps:
      - id: route
        action: router.route
        with: {value: "${params.value}", routes: {a: [first], "re:^[ab]$": second, c: [inner]}}
      - {id: inner, action: router.route, with: {value: x, routes: {x: [deep]}}}
      - {id: deep, run: "true"}
      - {id: first, run: "true"}
      - {id: second, run: test -e $HERE/mended}
      - {id: join, run: "true", depends: [first, second]}
"""


def ran_steps(ran):
    return {name for name, state in ran.steps.items() if state == "succeeded"} - {"route"}


def test_every_route_that_matches_runs_and_a_retry_keeps_the_choice(run):
    ran = run(ROUTED, value="b")
    assert (ran.steps["second"], ran.step("first").error) == ("failed", 'step "route" did not route to it')
    (run.here / "mended").touch()
    assert ran_steps(ran.retry()) == {"second", "join"}
    assert ran_steps(run(ROUTED, value="a")) == {"first", "second", "join"}
    assert ran_steps(run(ROUTED, value="c")) == {"inner", "deep", "join"}


def test_the_older_form_ties_its_targets_too():
    text = (
        "type: graph\nsteps: [{name: r, type: router, value: a, routes: {a: [x]}}, {name: x, command: date}]"
    )
    assert order(text) == {"r": [], "x": ["r"]}


def test_bad_routes_are_refused():
    assert 'unknown step "frist" in "routes" of step "route"; did you mean "first"' in refusal(
        ROUTED.replace("a: [first]", "a: [frist]")
    )
    assert 'step "route" routes to it too' in refusal(ROUTED.replace("[deep]", "[first]"))
    assert "not a valid regular expression" in refusal(ROUTED.replace("^[ab]$", "("))
