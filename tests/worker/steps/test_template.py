import pytest

from dagu_common.errors import InvalidError
from dagu_common.workflow.fields import parse
from dagu_worker.steps.template import child
from dagu_worker.steps.template.action import Options

ENDLESS = "action: template.render, with: {template: '{{ range 999999999999 }}{{ end }}'}"


@pytest.mark.long
def test_a_template_is_filled_with_data_that_stays_text(run):
    ran = run(
        """
        secrets: [{name: KEY, provider: env, key: HOST_SECRET}]
        working_dir: $HERE
        params: {who: x, source: x}
        steps:
          - id: own
            action: template.render
            with:
              template: "${params.who} `id` {{ .who }} {{ add 1 .n }} {{ .key }}"
              data: {who: "${params.who}", n: 2, key: "${KEY}"}
          - id: saved
            action: template.render
            with: {template_ref: "${params.source}", data: {key: "${KEY}"}, output: new/file}
        """,
        who="{{ .n }} é",
        source="${KEY}\r\n{{ .key }}",
    )
    assert ran.out("own") == "${params.who} `id` {{ .n }} é 3 *******"
    assert ran.out("saved") == ""
    assert (run.here / "new/file").read_bytes() == b'${KEY}\r\ns3cr3t"pass\\word'


@pytest.mark.long
def test_a_template_that_fails_or_times_out_gives_nothing(run):
    (run.here / "file").write_text("kept")
    ran = run(
        f"""
        steps:
          - {{id: printed, action: template.render, with: {{template: "a\\n{{{{ .b }}}}"}}}}
          - {{id: saved, action: template.render, with: {{template: "a{{{{ .b }}}}", output: $HERE/file}}}}
          - {{id: unset, action: template.render, with: {{template_ref: "${{env.UNSET}}"}}}}
          - {{id: endless, timeout_sec: 1, {ENDLESS}}}
        """
    )
    assert ran.step("printed").error.startswith("the template failed on line 2: ")
    assert (ran.out("printed"), ran.steps["saved"]) == ("", "failed")
    assert [each.read_text() for each in run.here.iterdir()] == ["kept"]
    assert ran.step("unset").error == "${env.UNSET} in template_ref has no value"
    assert ran.step("endless").exit_code == 124


def test_a_template_cannot_fill_the_disk(tmp_path, monkeypatch):
    monkeypatch.setattr(child, "MAX_CHARACTERS", 100)
    with pytest.raises(SystemExit, match="limit 100"):
        child.main("{{ range 999999999999 }}x{{ end }}", {}, str(tmp_path / "text"))


@pytest.mark.parametrize(
    "given",
    [
        {},
        {"template": "a", "template_ref": "${env.A}"},
        *({"template_ref": each} for each in ("A", "${A}", "a ${env.A}", "${env.A}${env.B}")),
    ],
)
def test_there_must_be_one_template_or_one_whole_reference(given):
    with pytest.raises(InvalidError, match="template_ref"):
        parse(Options, given)
