def test_a_retry_warns_of_an_edit_to_a_child(site):
    site.write("kid", "steps: [{run: exit 1}]")
    site.write("parent", "steps: [{action: dag.run, with: {dag: kid}}]")
    site.dagu("start", "parent", exits=1)
    site.write("kid", "steps: [{run: exit 0}]")
    assert "kid.yaml has changed" in site.dagu("retry", "parent", exits=1).stderr


def test_a_run_among_commands_warns_that_their_order_is_lost(site):
    steps = "steps: [{command: echo a}, {run: missing-child}, {command: echo c}]"
    assert "start all at once" in site.dagu("validate", site.write("job", steps)).stderr
    assert site.dagu("validate", site.write("job", f"type: chain\n{steps}")).stderr == ""
