"""Many steps of actions in one run, each of which may fail."""


def steps(**actions):
    """Each is `action | the inside of its with | other keys`, or `run | a command`. They run in order."""
    lines = ["type: chain", "steps:"]
    for name, text in actions.items():
        action, options, others, *_ = (*(part.strip() for part in text.split(" | ")), "", "")
        body = f"run: '{options}'" if action == "run" else f"action: {action}, with: {{{options}}}"
        lines.append(f"  - {{id: {name}, continue_on: {{failure: true}}, {body}, {others}}}")
    return "\n".join(lines)


def errors(ran):
    """Those of the steps that failed, by name."""
    return {step.name: step.error for step in ran.found.status.steps if step.error}


def assert_errors(ran, **expected):
    """Exactly these steps failed, each with an error that holds this text."""
    found = errors(ran)
    assert found.keys() == expected.keys(), found
    for name, text in expected.items():
        assert text in found[name], f"{name}: {found[name]}"
