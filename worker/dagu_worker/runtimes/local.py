"""Running commands as processes on this machine, each in its own session."""

import asyncio
import os
import resource
import subprocess
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace

from dagu_common.errors import explain
from dagu_common.text import to_bytes
from dagu_worker.errors import StartError, StepError
from dagu_worker.link.spool import Spool
from dagu_worker.removal import remove_file
from dagu_worker.runtimes.fd_watcher import FdWatcher
from dagu_worker.runtimes.guard import Deadline, Guard
from dagu_worker.runtimes.pipes import Pipe, Writer
from dagu_worker.runtimes.process_table import MARKS_VARIABLE, marking
from dagu_worker.runtimes.process_tree import ProcessTree
from dagu_worker.runtimes.runtime import Supervision
from dagu_worker.runtimes.stopper import Stopper
from dagu_worker.runtimes.usage import Sampler, Usage

_REAP_SECONDS = 1


class LocalRuntime:
    def __init__(self, spool: Spool, life: int | None = None) -> None:
        _allow_many_files()
        self._spool, self._guard = spool, Guard(spool.directory, life)
        self._stopper, self._watcher, self._sampler = Stopper(), FdWatcher(), Sampler()
        self._empty_input = os.open(os.devnull, os.O_RDONLY)
        self._outer_marks = os.environ.get(MARKS_VARIABLE, "")  # Set if a step started this process.

    def close(self) -> None:
        self._watcher.close()
        os.close(self._empty_input)
        self._stopper.close()
        self._guard.close()

    @contextmanager
    def temporary_file(self, text: str, suffix: str) -> Iterator[str]:
        path = self._spool.new_path(suffix)
        try:
            try:
                self._spool.restore()
                with open(path, "wb") as file:
                    file.write(to_bytes(text))
            except OSError as error:
                raise StepError(
                    f"cannot write to the worker's temporary directory: {explain(error)}"
                ) from None
            yield path
        finally:
            remove_file(path)

    async def stop(self, supervision: Supervision) -> None:
        if supervision.tree and self._guard.watches(supervision.tree):
            await self._stopper.stop(supervision.tree, supervision.signal, supervision.grace())
            self.release(supervision)

    def extend(self, deadline: Deadline, at: float) -> None:
        self._guard.extend(deadline, at)

    def release(self, supervision: Supervision) -> None:
        """What is still running now outlives the step, and the worker too."""
        if supervision.tree:
            self._guard.forget(supervision.tree)

    async def run(
        self,
        argv: Sequence[str],
        env: Mapping[str, str],
        cwd: str,
        stdout: Writer,
        stderr: Writer | None,
        supervision: Supervision,
    ) -> int:
        await supervision.cleared()
        tree = supervision.tree or ProcessTree()
        pipes: list[Pipe] = []
        try:
            try:
                pipes.extend(Pipe(self._watcher, writer) for writer in (stdout, stderr) if writer)
                self._guard.watch(tree, supervision.deadline)  # The worker may die before it learns the pid.
                joining = supervision.cgroup.joining(argv) if supervision.cgroup else argv
                process = self._start(joining, env, cwd, pipes, tree)
            except (OSError, ValueError) as error:
                reason = explain(error) if isinstance(error, OSError) else str(error)
                raise StartError(f"cannot start {argv[0]}: {reason.removeprefix(f'{argv[0]}: ')}") from None
            finally:
                for pipe in pipes:
                    pipe.listen()
            await self._wait(process, pipes, tree, supervision)
            if process.returncode and supervision.cgroup:
                supervision.cgroup.explain_kill()
            return process.returncode
        finally:
            if not supervision.tree:
                self._guard.forget(tree)
            for pipe in pipes:
                pipe.abandon()

    def _start(
        self, argv: Sequence[str], env: Mapping[str, str], cwd: str, pipes: list[Pipe], tree: ProcessTree
    ) -> subprocess.Popen[bytes]:
        marks = f"{self._outer_marks} {tree.mark}".lstrip()
        with marking(tree.mark):
            # These arguments keep Popen on vfork, which is safe beside gRPC's threads; a real fork is not.
            process = subprocess.Popen(
                argv,
                stdin=self._empty_input,
                stdout=pipes[0].write_end,
                stderr=pipes[-1].write_end,
                cwd=cwd,
                env={**env, MARKS_VARIABLE: marks},
                start_new_session=True,
            )
        tree.leader = process.pid
        self._guard.note_leader(tree, process.pid)
        return process

    async def _wait(
        self, process: subprocess.Popen[bytes], pipes: list[Pipe], tree: ProcessTree, supervision: Supervision
    ) -> None:
        exited, usage = asyncio.Event(), supervision.usage or Usage()

        def reaped() -> None:
            self._guard.note_leader(tree, 0)
            self._sampler.forget(process.pid)
            exited.set()

        self._sampler.watch(process.pid, usage)
        _on_exit(self._watcher, process, usage, reaped)
        try:
            await exited.wait()
            tree.leader = 0
            for pipe in pipes:
                await pipe.finish()
        except asyncio.CancelledError:
            await self.stop(replace(supervision, tree=tree))
            with suppress(TimeoutError, asyncio.CancelledError):
                await asyncio.wait_for(exited.wait(), _REAP_SECONDS)
            raise


def _on_exit(
    watcher: FdWatcher, process: subprocess.Popen[bytes], usage: Usage, reaped: Callable[[], None]
) -> None:
    def wait() -> None:
        try:
            _, status, used = os.wait4(process.pid, 0)
        except ChildProcessError:  # SIGCHLD is ignored, so the kernel has kept nothing.
            process.wait()
        else:
            process.returncode = os.waitstatus_to_exitcode(status)
            usage.add_child(used)

    def reap() -> None:
        watcher.remove(pidfd)
        os.close(pidfd)
        wait()
        reaped()

    def wait_in_thread() -> None:
        wait()
        watcher.loop.call_soon_threadsafe(reaped)

    try:
        pidfd = os.pidfd_open(process.pid)
    except (AttributeError, OSError):  # macOS, and Linux before 5.3.
        threading.Thread(target=wait_in_thread, daemon=True).start()
    else:
        watcher.add(pidfd, reap)


def _allow_many_files() -> None:
    """A running step holds up to five descriptors, and the usual soft limit is 1,024."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = 65_536 if hard == resource.RLIM_INFINITY else min(hard, 65_536)
    if soft != resource.RLIM_INFINITY and soft < wanted:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
