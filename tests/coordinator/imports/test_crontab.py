"""Crontabs as DAGs: when they fire, and what their commands get."""

import getpass
import os
import random
import re
import subprocess
from datetime import UTC, datetime
from itertools import takewhile
from zoneinfo import ZoneInfo

import pytest

from dagu_cli.options import make_loader
from dagu_common import clock
from dagu_common.clock import DAY, MINUTE, to_datetime, to_instant
from dagu_common.errors import InvalidError
from dagu_common.workflow.definition import freeze
from dagu_common.workflow.references import Scope
from dagu_coordinator.operations.dag_text import literal
from dagu_coordinator.operations.imports import crontab
from dagu_coordinator.operations.imports.crontab_dags import Account, convert
from dagu_coordinator.operations.imports.crontab_lines import read_lines, split_input
from dagu_coordinator.schedule.rules import rules_of
from tests.support.api import serving
from tests.support.site import DAGU
from tests.support.virtual import today

ME = getpass.getuser()
BOUNDS = ((0, 59), (0, 23), (1, 31), (1, 12), (0, 7))
YEAR = to_datetime(clock.now()).year + 1  # Only changes of the clocks that are still to come are allowed for.
RETRYING = "retry_policy: {limit: 3, interval_sec: 5}\ncatchup_window: 6h\nqueue: narrow\n"


def bring(site, text, **options):
    data = text if isinstance(text, bytes) else text.encode()
    return crontab.import_crontab(site.installation, crontab.Request(data, "table", **options))


def firings(times, start, end, zone=UTC):
    [job] = read_lines(f"{times} /bin/true", system=False)
    spec = convert(job, Account("me", "/"), zone, names_zone=False).spec
    rules = rules_of(make_loader().load(freeze("job.yaml", spec, "")), zone)
    slots = ((rule, takewhile(lambda at: at < end, rule.timetable.after(start - 1, 0))) for rule in rules)
    return sorted(at for rule, times in slots for at in times if not rule.exclusion(at))


def random_field(chance, low, high):
    """Its text, and the values that the manual gives it."""
    words, values = [], set()
    for _ in range(chance.choice((1, 1, 2, 3))):
        first, last = sorted(chance.randint(low, high) for _ in range(2))
        step = chance.choice((1, 2, 3, 7, high + 5))
        word, found = chance.choice(
            [
                ("*", range(low, high + 1)),
                (f"*/{step}", range(low, high + 1, step)),
                (f"{first:02}", [first]),
                (f"{first}-{last}", range(first, last + 1)),
                (f"{first}-{last}/{step}", range(first, last + 1, step)),
            ]
        )
        words.append(word)
        values.update(found)
    return ",".join(words), values


def matches_day(fields, moment):
    _, _, (day_word, days), (_, months), (weekday_word, weekdays) = fields
    by_day, by_weekday = moment.day in days, moment.isoweekday() % 7 in {each % 7 for each in weekdays}
    is_starred = "*" in (day_word[0], weekday_word[0])
    return moment.month in months and ((by_day and by_weekday) if is_starred else (by_day or by_weekday))


@pytest.mark.parametrize("lines", [20, pytest.param(1500, marks=pytest.mark.long)])
def test_random_lines_fire_on_the_days_that_vixie_cron_chooses(lines):
    chance, start = random.Random(lines), to_instant(datetime(2028, 1, 1, tzinfo=UTC))
    for _ in range(lines):
        fields = [("0", {0}), ("0", {0}), *(random_field(chance, *bounds) for bounds in BOUNDS[2:])]
        times, end = " ".join(word for word, _ in fields), start + 366 * DAY
        expected = [at for at in range(start, end, DAY) if matches_day(fields, to_datetime(at))]
        try:
            assert firings(times, start, end) == expected, times
        except ValueError as error:
            assert ("never fire" in str(error), expected) == (True, []), times


@pytest.mark.parametrize("lines", [5, pytest.param(300, marks=pytest.mark.long)])
@pytest.mark.parametrize("month", [3, 10])
def test_random_lines_fire_at_the_times_that_vixie_cron_chooses_when_the_clocks_change(lines, month):
    chance, zone = random.Random(lines + month), ZoneInfo("Europe/Berlin")
    start = to_instant(datetime(YEAR, month, 24, tzinfo=UTC))
    walls = {at: to_datetime(at, zone) for at in range(start - MINUTE, start + 9 * DAY, MINUTE)}
    for _ in range(lines):
        (minute, minutes), (hour, hours) = (random_field(chance, *bounds) for bounds in BOUNDS[:2])
        is_wild, expected = "*" in (minute[0], hour[0]), []
        for at, wall in list(walls.items())[1:]:
            is_due = wall.minute in minutes and wall.hour in hours and (is_wild or not wall.fold)
            is_made_up = not is_wild and (walls[at - MINUTE].hour, wall.hour) == (1, 3) and 2 in hours
            expected += [at] * (is_due or is_made_up)
        assert firings(f"{minute} {hour} * * *", start, start + 9 * DAY, zone) == expected, (minute, hour)


def test_names_shorthands_and_the_zone_are_carried_over(site):
    table = "@weekly /a\nCRON_TZ='Asia/Tokyo'\n0 9 */2 JAN-mar Mon-FRI /b\nCRON_TZ=\n0 0 * * 5-7,3-1 /c\n"
    files, remarks = bring(site, table)
    [weekly], [zoned], [plain] = (
        site.installation.catalog.load(each.path).dag.schedule.start for each in files
    )
    assert (weekly.cron, plain.cron, plain.timezone) == ("@weekly", "0 0 * * 0,5,6", "")
    assert (zoned.cron, zoned.timezone, zoned.not_on) == ("0 9 */2 jan-mar *", "Asia/Tokyo", (0, 6))
    assert (remarks[0].number, remarks[0].is_left_out) == (5, False)
    assert "timezone: Europe/Oslo" in bring(site, "@daily /d", zone="Europe/Oslo").files[0].spec


def test_runs_overlap_and_are_neither_retried_nor_caught_up_whatever_base_yaml_says(site, world):
    [file] = bring(site, "* * * * * /bin/slow").files
    with open(world.installation.config.base_config, "w") as base:
        base.write(RETRYING)
    world.files["job"] = world.installation.catalog.parse("/dags/job.yaml", file.spec)
    world.start()
    world.run_until(today("09:08"))
    assert [run.retry_limit for run in world.running()] == [0, 0, 0]
    world.stop()
    world.start(today("12:00"))
    assert len(world.fired("job")) == 4


@pytest.mark.parametrize(
    ("text", "command", "given"),
    [
        (r"date +\%F", "date +%F", ""),
        ("mail joe%Joe,%%Where?%", "mail joe", "Joe,\n\nWhere?\n"),
        (r"cat%50\% \n", "cat", "50% \\n\n"),
        (r"echo a\\%b", "echo a\\", "b\n"),
        (r"echo \$x \;%", r"echo \$x \;", ""),
    ],
)
def test_a_percent_sign_starts_the_input_unless_it_is_escaped(text, command, given):
    assert split_input(text) == (command, given)


def test_any_text_can_be_written_so_that_nothing_in_it_is_expanded():
    chance, scope = random.Random(1), Scope({"A": "no"}, {"params.x": "no", "consts.backslash": "\\"})
    for _ in range(3000):
        text = "".join(chance.choices(["\\", "$", "A", "{A}", "{params.x}", "'", "{consts.backslash}"], k=7))
        assert scope.expand(literal(text)) == text


@pytest.mark.long
def test_commands_get_the_shell_folder_variables_input_and_mail_that_cron_gave(site):
    (home := site.root / "my $HOME").mkdir()
    (home / ".env").write_text("UNASKED=1\n")
    site.put("bin/sendmail", f"#!/bin/sh\ncat >> {site.root}/mail\n", 0o755)
    value = r" `id` $(id) $HOME \$x ${context.dag.name} # 1 "
    table = f"""\
        HOME = {home}
        VALUE="{value}"
        LOGNAME=other
        @daily false; echo "$0|$PWD|$PATH|$LOGNAME|$VALUE|$UNASKED|`echo t`"
        SHELL=/bin/bash
        PATH={site.dags}/bin:/usr/bin:/bin
        MAILTO=ops@example.com
        @daily echo "$0" '${{context.dag.name}}' '\\$x'; cat; exit 3%one $VALUE%two\\%
        @daily true
    """
    files, _ = bring(site, table)
    for each in files:
        assert each.name in site.dagu("start", each.name, exits=None).stderr
    logs = [site.log(each.name, "job").decode() for each in files]
    assert logs[0] == f"/bin/sh|{home}|/usr/bin:/bin|{ME}|{value}||t\n"
    assert logs[1] == "/bin/bash ${context.dag.name} \\$x\none $VALUE\ntwo%\n"
    assert [run.state for run in site.runs()] == ["succeeded", "failed", "succeeded"]
    headers, _, body = (site.root / "mail").read_text().partition("\n\n")
    assert (headers.splitlines()[0], body) == ("To: ops@example.com", logs[1])


def test_the_comments_right_above_a_job_become_its_description(site):
    table = "# Of the file\n\n# m h  dom mon dow   command\n## Nightly: all\n#  of it\n@daily /a\n"
    table += "# Retired\n#0 1 * * * /old\n@daily /b\n"
    files, _ = bring(site, table)
    assert [site.installation.catalog.load(each.path).dag.description for each in files] == [
        "Nightly: all of it",
        "",
    ]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("@reboot /a", "@reboot has no counterpart"),
        ("@often /a", 'cron has no "@often"'),
        ("60 * * * * /a", "from 0 to 59"),
        ("5/10 * * * * /a", "write 5-59/10"),
        ("0 0 * * sat-sun /a", "runs backwards"),
        ("0 0 31 2 * /a", "never fire"),
        ("0 0 * * 5#3 /a", "is not a day of week"),
        ("0 0 5 * * * /a", "more than five time fields"),
        ("0 0 * * *", "five time fields and a command"),
        ("@daily %input", "command is empty"),
        ("@daily root /a", "system table"),
        ("export A=1", 'no "export"'),
        ('A="x" # why', "its quotes"),
        ("A-B=1", "name of a variable"),
        ("CRON_TZ=Mars/Olympus\n@daily /a", "unknown time zone"),
        ("@daily /a\0", "NUL"),
    ],
)
def test_a_line_that_cannot_be_carried_over_is_named_and_stops_no_other(site, line, cause):
    files, remarks = bring(site, f"@hourly mail -s fine me\n{line}\n", dry_run=True)
    [(number, text, _)] = [each for each in remarks if each.is_left_out]
    assert (len(files), number) == (1, line.count("\n") + 2)
    assert cause in text


def test_what_base_yaml_adds_and_what_becomes_of_output_is_said(site):
    site.configure(f"{RETRYING}timeoutSec: 5\n", "base.yaml")
    remarks = "\n".join(each.text for each in bring(site, "@daily tar cf $(date +%F).tar .").remarks)
    assert re.search(r'ends at its first "%".*\n.*without MAILTO.*\n.*inherit timeout_sec from', remarks)


def test_a_second_import_overwrites_and_doubles_nothing(site):
    first = bring(site, "@daily cd /srv && nice ./Backup.sh\n@daily /a\n@daily /a\n").files
    assert [re.sub("[0-9a-f]{6}", "#", each.name) for each in first] == ["backup-#", "a-#", "a-#-2"]
    assert os.stat(first[0].path).st_mode & 0o077 == 0
    edited = site.write(first[0].name, "steps: [echo mine]\n")
    files, remarks = bring(site, "@daily /a \r\n@daily cd /srv && nice ./Backup.sh\r\n".encode("utf-16"))
    assert [each.outcome for each in files] == ["unchanged", "kept"]
    assert (remarks[0].number, remarks[0].is_left_out, edited.read_text()) == (
        2,
        True,
        "steps: [echo mine]\n",
    )
    assert len(os.listdir(site.dags)) == 3


@pytest.mark.parametrize("text", ["#" * (crontab.MAX_BYTES + 1), "\n" * 10_001], ids=["bytes", "lines"])
def test_a_table_past_a_limit_is_refused(site, text):
    with pytest.raises(InvalidError, match="limit"):
        bring(site, text)


@pytest.mark.long
def test_the_command_reads_a_system_table_from_its_input_and_names_other_users_lines(site):
    table = f"17 * * * *\t{ME}\tcd / && run-parts /etc/cron.hourly\n@daily stranger /a\n"
    words = [DAGU, "import", "crontab", "--system", "--output", site.root / "out", "-q"]
    result = subprocess.run(words, input=table, env=site.env, capture_output=True, text=True, check=False)
    assert result.returncode == 1
    assert result.stderr.startswith('standard input:2: not imported: it is for the user "stranger"')
    [file] = (site.root / "out").iterdir()
    assert str(file) in result.stdout
    assert site.dagu("validate", file).stderr == ""


def test_the_api_converts_a_table_and_writes_it_if_it_may(site):
    with serving(site) as api:
        answer = api.send_json("/import/crontab", text="@daily /a\n@reboot /b\n", dryRun=True)
        assert ([each["result"] for each in answer["dags"]], os.listdir(site.dags)) == (["planned"], [])
        assert (answer["remarks"][0]["line"], answer["remarks"][0]["leftOut"]) == (2, True)
        [dag] = api.send_json("/import/crontab", text="@daily /a\n")["dags"]
        assert api.read(f"/dags/{dag['name']}/spec")["spec"] == dag["spec"]
        assert "no account" in api.refused(
            "POST", "/import/crontab", 400, json={"text": "", "user": "no one"}
        )
    site.configure("permissions: {write_dags: false}\n")
    with serving(site) as api:
        assert "write_dags" in api.refused("POST", "/import/crontab", 403, json={"text": ""})
        assert "write_dags" in api.refused("POST", "/dag-runs/exec", 403, json={"command": ["true"]})
