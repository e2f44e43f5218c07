import fcntl
import os
import re

import pytest

from dagu_common.errors import InvalidError
from dagu_common.workflow.definition import freeze
from dagu_common.workflow.loader import Loader
from dagu_worker.steps import ACTIONS
from tests.support.action_results import assert_errors, steps
from tests.support.git import git, repository

REPO = "working_dir: $HERE/repo\n"
ADD, REMOVE = "git.worktree.add | ", "git.worktree.remove | "


@pytest.fixture
def commits(tmp_path):
    return repository(tmp_path / "repo")


def outputs(ran, name):
    return tuple(each.data.decode().strip('"') for each in ran.step(name).outputs)


def branches(run):
    return git(run.here / "repo", "for-each-ref", "--format=%(refname:lstrip=2)", "refs/heads").split()


@pytest.mark.long
def test_a_worktree_is_added_reused_as_it_is_and_removed_once(run, commits):
    (run.here / "repo/deep").mkdir()
    wanted = "branch: feature/auth, create_branch: true, base: v1 | working_dir: deep"
    both = "branch: '${steps.add.outputs.branch}', path: '${steps.add.outputs.path}', delete_branch: true"
    ran = run(
        REPO
        + steps(
            add=ADD + wanted,
            work="run | cat file; touch new | working_dir: '${steps.add.outputs.path}'",
            again=ADD + wanted,
            dirty=REMOVE + both,
            remove=REMOVE + both + ", force: true",
            gone=REMOVE + "branch: feature/auth, delete_branch: true",
        )
    )

    assert_errors(ran, dirty='has changed or untracked files; "force: true"')
    path = f"{run.here}/repo.worktrees/feature/auth"
    assert outputs(ran, "add") == (path, "feature/auth", commits["one"], "true", "true")
    assert outputs(ran, "again") == (path, "feature/auth", commits["one"], "false", "false")
    assert outputs(ran, "remove") == (path, "feature/auth", "true", "true")
    assert outputs(ran, "gone") == ("", "feature/auth", "false", "false")
    assert (ran.out("work"), os.path.exists(path), branches(run)) == ("one", False, ["main", "side/line"])


@pytest.mark.long
def test_a_generated_branch_belongs_to_one_step_of_one_run(run, commits):
    dag = """
        working_dir: $HERE/repo
        steps:
          - {name: "ü.. a", action: git.worktree.add, repeat_policy: {repeat: while, exit_code: 0, limit: 2}}
          - {id: each, foreach: {items: [a, a, b], steps: [{id: inner, action: git.worktree.add}]}}
        """
    first, _ = run(dag), run(dag)

    assert_errors(first)
    assert outputs(first, "ü.. a")[2:] == (commits["two"], "false", "false")
    assert len([each for each in branches(run) if re.fullmatch(r"dagu/[\w-]+", each)]) == 8


@pytest.mark.long
def test_an_add_that_is_refused_changes_nothing(run, commits):
    ran = run(
        REPO
        + steps(
            side=ADD + "branch: side/line, path: ../side, create_branch: true, base: ignored",
            fill="run | mkdir ../full; touch ../full/kept",
            full=ADD + "branch: new, create_branch: true, path: ../full",
            absent=ADD + "branch: new",
            base=ADD + "branch: new, create_branch: true, base: '--all'",
            option=ADD + "branch: '--detach', create_branch: true",
            revision=ADD + "branch: 'main~1'",
            primary=ADD + "branch: main",
            twice=ADD + "branch: side/line",
            taken=ADD + "branch: new, create_branch: true, path: ../side",
            outside=ADD + "branch: new | working_dir: ../full",
            lose="run | rm -r ../side",
            stale=ADD + "branch: side/line, path: ../side",
            mend=REMOVE + "path: ../side",
            mended=ADD + "branch: side/line, path: ../side",
        )
    )

    assert_errors(
        ran,
        full=f"git.worktree.add in {run.here}/repo: {run.here}/full is not an empty directory",
        absent='there is no branch "new"',
        base='the base "--all" is no commit',
        option="is not a valid branch name",
        revision="is not a valid branch name",
        primary="is checked out in the primary working tree",
        twice=f"is checked out in the worktree {run.here}/side",
        taken="is already a worktree",
        outside="not a git repository",
        stale="git.worktree.remove unregisters it",
    )
    assert outputs(ran, "mend") == (f"{run.here}/side", "side/line", "true", "false")
    assert (branches(run), run.lines("side/file")) == (["main", "side/line"], ["side"])
    assert sorted(os.listdir(run.here)) == ["full", "repo", "side"]


@pytest.mark.long
def test_a_remove_that_is_refused_changes_nothing(run, commits):
    delete = REMOVE + "branch: side/line, delete_branch: true, force: true"
    ran = run(
        REPO
        + steps(
            add=ADD + "branch: side/line, path: ../side",
            unmerged=delete,
            from_inside=delete + " | working_dir: ../side",
            primary=REMOVE + "path: ., force: true",
            its_branch=REMOVE + "branch: main, path: ../none, delete_branch: true",
            mismatch=REMOVE + "branch: main, path: ../side",
            half=REMOVE + "branch: side/line, path: ../none",
            intact="run | cat ../side/file",
            forced=delete + ", force_delete_branch: true | working_dir: ../side",
        )
    )

    assert_errors(
        ran,
        unmerged="is not merged into HEAD",
        from_inside="is not merged into HEAD",
        primary="is the primary working tree",
        its_branch='"main" is checked out in',
        mismatch='is not the worktree of "main"',
        half='is not the worktree of "side/line"',
    )
    assert (ran.out("intact"), branches(run), os.listdir(run.here)) == ("side", ["main"], ["repo"])


@pytest.mark.long
def test_a_bare_repository_has_worktrees_and_one_left_unfinished_is_not_reused(run, commits):
    git(run.here, "clone", "--bare", "repo", "bare.git")
    ran = run(
        "working_dir: $HERE/bare.git\n"
        + steps(
            add=ADD + "branch: main",
            cut="run | git worktree lock --reason initializing ../bare.git.worktrees/main",
            again=ADD + "branch: main",
            remove=REMOVE + "branch: main",
        )
    )

    assert_errors(ran, again="it was never finished")
    assert outputs(ran, "remove") == (f"{run.here}/bare.git.worktrees/main", "main", "true", "false")


@pytest.mark.long
def test_a_step_that_times_out_waiting_for_another_changes_nothing(run, commits):
    held = os.open(run.here / "repo/.git", os.O_RDONLY)
    fcntl.flock(held, fcntl.LOCK_EX)
    ran = run(REPO + steps(add=ADD + "base: v1 | timeout_sec: 1"))
    os.close(held)

    assert_errors(ran, add="timed out")
    assert (outputs(ran, "add"), branches(run)) == ((), ["main", "side/line"])


@pytest.mark.parametrize(
    ("step", "error"),
    [
        (ADD + "branch: a, base: b", '"base" needs "create_branch: true"'),
        (ADD + "branch: ''", "must not be empty"),
        (REMOVE + "force: true", '"branch" or "path" is required'),
        (REMOVE + "path: a, delete_branch: true", '"delete_branch" needs "branch"'),
        (REMOVE + "branch: a, force_delete_branch: true", 'needs "delete_branch: true"'),
        ("git.worktree.prune", "unknown action"),
        ("git.checkout | repository: a, path: b, token: c, username: d", '"token" cannot be used with'),
        ("git.checkout | repository: a, path: b, password: c, ssh_key_path: d", "cannot be used with"),
    ],
)
def test_options_that_do_not_go_together_fail_validation(step, error):
    with pytest.raises(InvalidError, match=error):
        Loader(ACTIONS).load(freeze("job.yaml", steps(a=step), ""))
