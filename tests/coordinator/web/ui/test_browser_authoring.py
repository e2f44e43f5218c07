"""The editor, the crontab import and one command, in a real browser."""

import pytest
from playwright.sync_api import expect

pytestmark = pytest.mark.long
STEPS = "steps:\n  - {name: say, run: echo hello}\n"


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def test_a_workflow_is_created_once_its_errors_are_mended(page, served):
    page.goto("")
    page.get_by_role("link", name="New workflow").click()
    page.get_by_label("Name").fill("made")
    page.get_by_label("Definition").fill(f"{STEPS}<b>shedule</b>: x\n")
    expect(page.locator("#problems")).to_contain_text('unknown key "<b>shedule</b>"')
    expect(page.locator(".gutter mark")).to_have_text("▸3")
    press(page, "Line 3")
    assert page.locator("#spec").evaluate("area => area.selectionStart") == len(STEPS)
    press(page, "Create")
    expect(page.locator("#editor output")).to_contain_text("Nothing was saved")
    assert not (served.dags / "made.yaml").exists()
    page.get_by_label("Definition").fill(STEPS)
    press(page, "Create")
    expect(page.get_by_role("heading", level=1)).to_have_text("made")
    assert (served.dags / "made.yaml").read_text() == STEPS


def test_a_save_is_refused_when_the_file_has_changed_and_both_texts_are_shown(page, served):
    path = served.write("shared", text := f"\n# </textarea> &amp;\n{STEPS}")
    page.goto("dags/shared/definition")
    page.get_by_role("link", name="Edit").click()
    expect(page.locator("#spec")).to_have_value(text)
    page.locator("#spec").fill(mine := f"description: mine\n{STEPS}")
    served.write("shared", theirs := f"description: theirs\n{STEPS}")
    press(page, "Save")
    expect(page.locator("#editor output")).to_contain_text("has changed")
    expect(page.get_by_label("The file as it is now")).to_have_value(theirs)
    assert path.read_text() == theirs
    press(page, "Replace with mine")
    expect(page.locator("#definition")).to_contain_text("mine")
    assert path.read_text() == mine


def test_a_workflow_is_renamed_and_deleted(page, served):
    served.write("first", STEPS)
    page.goto("dags/first/edit")
    page.get_by_label("New name").fill("second #2")
    press(page, "Rename")
    expect(page.get_by_role("heading", level=1)).to_have_text("second #2")
    page.goto(f"{page.url}/edit")
    press(page, "Delete…")
    assert (served.dags / "second #2.yaml").exists()
    press(page, "Delete")
    expect(page.get_by_role("heading", level=1)).to_have_text("Workflows")
    assert not (served.dags / "second #2.yaml").exists()


def test_a_crontab_is_previewed_before_it_is_imported(page, served):
    page.goto("import")
    page.get_by_label("Crontab", exact=True).fill("0 0 1 1 * echo yearly\n@reboot echo up\n")
    press(page, "Preview")
    expect(page.locator("#problems")).to_contain_text("Line 2, left out")
    expect(page.locator("#files")).to_contain_text("echo yearly")
    assert not list(served.dags.glob("echo-*"))
    press(page, "Create 1 workflow")
    expect(page.locator("#verdict")).to_contain_text("Created 1 workflow")
    assert len(list(served.dags.glob("echo-*"))) == 1


def test_one_command_opens_its_run(page):
    page.goto("exec")
    page.get_by_label("Command", exact=True).fill('echo "$WHO" | tr a-z A-Z')
    page.get_by_label("Variables").fill("WHO")
    press(page, "Run")
    expect(page.locator("output")).to_contain_text("NAME=value")
    page.get_by_label("Variables").fill("WHO=a=world")
    press(page, "Run")
    expect(page.locator(".terminal")).to_contain_text("A=WORLD")
