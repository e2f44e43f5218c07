"""A run's variables, directory and shell, put together when an attempt starts.

From weakest to strongest: the host's variables, a parent's, parameters, `env`, dotenv files, the run's
own `DAG_*` variables, secrets. But a parameter outranks base.yaml's `env`, and everything in a classic
file. Parameters, `env` and dotenv paths may refer to one another, so `env` is first read without
running anything, and again once the other two are known.
"""

import os
from collections import ChainMap
from collections.abc import Container, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

from dagu_common.clock import rfc3339
from dagu_common.errors import explain
from dagu_common.json_text import to_json
from dagu_common.proto import worker_pb2 as pb
from dagu_common.text import from_bytes
from dagu_common.workflow.dag import Dag, Secret
from dagu_common.workflow.params import Param
from dagu_common.workflow.references import MAX_EXPANDED, Scope, names_in
from dagu_worker.errors import StepError
from dagu_worker.file_access import joined, read_file
from dagu_worker.runtimes.interpreters import Shell
from dagu_worker.runtimes.runtime import Runtime, Supervision
from dagu_worker.values.dotenv_file import read_dotenv
from dagu_worker.values.environment import Environment
from dagu_worker.values.host_environment import HostEnvironment
from dagu_worker.values.masking import Secrets

_MAX_FILE_BYTES = 1 << 20
# Values that refer to one another can double with each line.
_TOO_LARGE = "the variables are larger than the limit of 16 MiB"
_PROJECTIONS = {
    "DAG_NAME": "context.dag.name",
    "DAG_RUN_ID": "context.run.id",
    "DAG_RUN_LOG_FILE": "context.paths.log_file",
    "DAG_RUN_WORK_DIR": "context.paths.work_dir",
    "DAG_RUN_ARTIFACTS_DIR": "context.paths.artifacts_dir",
    "DAG_RUN_SCHEDULED_TIME": "context.run.scheduled_at",
    "DAG_PARAMS_JSON": "params",
    # Older names.
    "DAGU_PARAMS_JSON": "params",
    "DAG_REQUEST_ID": "context.run.id",
    "DAG_SCHEDULER_LOG_PATH": "context.paths.log_file",
    "DAG_STEP_LOG_PATH": "context.paths.log_file",
}


def run_context(task: pb.Task, dag: Dag, started_at: int, paths: Mapping[str, str]) -> dict[str, str]:
    context = {
        "context.dag.name": dag.name,
        "context.run.id": task.run_id,
        "context.run.scheduled_at": rfc3339(task.scheduled_at) if task.scheduled_at else "",
        "context.run.root_name": task.root_dag,
        "context.run.root_id": task.root_run_id,
        "context.attempt.id": str(task.attempt),
        "context.attempt.started_at": rfc3339(started_at),
        "context.trigger.type": task.trigger,
        **{f"context.paths.{name}": path for name, path in paths.items()},
    }
    return {name: value for name, value in context.items() if value}


class RunEnvironment:
    def __init__(
        self,
        host: HostEnvironment,
        runtime: Runtime,
        task: pb.Task,
        dag: Dag,
        context: dict[str, str],
        parents: Mapping[str, str],
        supervision: Supervision,
    ) -> None:
        self._host, self._task, self._dag = host, task, dag
        self._inherited = {**host.inherited, **parents} if parents else host.inherited
        self._evaluated: dict[int, str] = {}  # Entries of `env`, by position. Their commands run once.
        self._named = {**dag.consts, **context}
        declared = [param.name for param in dag.params.declared] if dag.params else []
        self._params = {
            name: task.params[name] for name in (*declared, *sorted(task.params)) if name in task.params
        }
        # Where parameters are declared, `${params.name}` reaches no others.
        self._addressable = declared if dag.params and dag.params.json_schema is None else []
        self.computed: dict[str, str] = {}  # Parameters that `eval` gave.
        self._set_params({})
        self._dag_dir = task.definition.path.rpartition("/")[0] or "/"
        own = task.definition.working_dir or (
            self._dag_dir if dag.classic_ and not dag.fills_work_dir else ""
        )
        self._default_dir = own if own and os.path.isdir(own) else context["context.paths.work_dir"]
        scope = Scope(self._variables({}, {}), self._named, not dag.classic_, dag.classic_)
        # Usable as it stands, so that handlers can run even if `build` fails.
        self.current = Environment(
            host, runtime, scope, self._default_dir, host.shell, supervision, dag.classic_
        )

    async def build(self, secrets: Secrets) -> None:
        dag = self._dag
        if not dag.working_dir and (given := self._task.definition.working_dir):
            self._default_dir = usable_directory(given)
            self.current = replace(self.current, cwd=given)
        env = await self._read_env({}, evaluate=())
        self._settle(env, {})
        dotenv = self._read_dotenv(env)
        self._settle(env, dotenv)
        if dag.env or dag.params:
            try:
                if early := self._entries_for_defaults():
                    env = await self._read_env(dotenv, evaluate=early)
                await self._compute_params({**env, **dotenv})
                env = await self._read_env(dotenv, evaluate=range(len(dag.env)))
            except StepError:
                for secret in dag.secrets:  # The error may quote one, read from where it comes from.
                    with suppress(StepError):
                        secrets.add(secret.name, self._read_secret(secret))
                raise
            self._settle(env, dotenv)
        if dag.secrets:
            values = {secret.name: self._read_secret(secret) for secret in dag.secrets}
            for name, value in values.items():
                secrets.add(name, value)
            self.current = self.current.seeing({**self.current.scope.variables, **values})
        if dag.working_dir:
            path = joined(self._dag_dir, await self.current.resolve(dag.working_dir, blank=False))
            self.current = replace(self.current, cwd=usable_directory(os.path.normpath(path)))

    def warnings(self) -> Iterator[str]:
        """Of parameters that were passed in vain."""
        given, params = self._task.params, self._dag.params
        yield from params.warnings_about(given) if params and given else ()
        defaults = {each.name: each.default for each in params.declared} if params and given else {}
        for name, value in given.items():
            is_lost = self.current.scope.variables.get(name) != value != defaults.get(name)
            if is_lost and name not in self._built_on_params:
                yield f'the parameter "{name}" is overridden by a variable of that name, as from "env"'

    @cached_property
    def _built_on_params(self) -> set[str]:
        """The entries of `env` that read their own name, as in `DIR: ${DIR}/today`."""
        return {name for name, text in self._dag.env if name in text and name in names_in(text)}

    def _set_params(self, values: Mapping[str, str]) -> None:
        self._params |= values
        if self._params:
            self._named |= {
                f"params.{name}": self._params[name]
                for name in self._addressable or self._params
                if name in self._params and not name.isdecimal()
            }
            self._named["params"] = to_json(self._params)

    def _variables(self, env: Mapping[str, str], dotenv: Mapping[str, str]) -> dict[str, str]:
        own = {name: self._named[path] for name, path in _PROJECTIONS.items() if path in self._named}
        variables = {**self._inherited, **self._params, **env, **dotenv}
        for name in self._params if env or dotenv else ():
            is_own = name in self._dag.own_env_ or name in dotenv
            if (self._dag.classic_ or not is_own) and name not in self._built_on_params:
                variables[name] = self._params[name]
        return {**variables, **self._task.variables, **own}

    def _settle(self, env: Mapping[str, str], dotenv: Mapping[str, str]) -> None:
        dag = self._dag
        if not (env or dotenv or self.computed or dag.shell or dag.shell_args or dag.working_dir):
            return
        environment = self.current.seeing(self._variables(env, dotenv))
        if dag.shell or dag.shell_args:
            program = dag.shell or self.current.shell.words[:1]
            words = tuple(map(environment.scope.expand, (*program, *dag.shell_args)))
            environment = replace(environment, shell=Shell(words, fail_fast=True))
        wanted = dag.working_dir and os.path.normpath(
            joined(self._dag_dir, environment.scope.expand(dag.working_dir))
        )
        self.current = replace(environment, cwd=wanted if os.path.isdir(wanted) else self._default_dir)

    def _with_host(self, variables: Mapping[str, str]) -> Environment:
        """`env`, `eval` and dotenv paths may read the whole environment of this process."""
        return self.current.seeing(ChainMap(dict(variables), self._host.environ))

    async def _read_env(self, dotenv: Mapping[str, str], *, evaluate: Container[int]) -> dict[str, str]:
        """Only the entries at the positions in `evaluate` run their commands. The others are a preview."""
        env: dict[str, str] = {}
        if not self._dag.env:
            return env
        environment = self.current.seeing(
            ChainMap(env, {**dotenv, **self._variables({}, {})}, self._host.environ)
        )
        size = 0
        for index, (name, text) in enumerate(self._dag.env):
            if index in evaluate and index not in self._evaluated:
                self._evaluated[index] = await environment.resolve(text)
            value = self._evaluated[index] if index in self._evaluated else environment.scope.expand(text)
            size = _grown(size, env.get(name, ""), value)
            env[name] = value
        return env

    def _entries_for_defaults(self) -> set[int]:
        """The entries of `env` that a classic parameter's default reads, and which read no such default."""
        pending = [each for each in self._dag.params.declared if each.classic_] if self._dag.params else []
        needed = {name for each in pending for name in names_in(each.eval or "")}
        waiting, ready = {each.name for each in pending}, []
        for index, (name, text) in enumerate(self._dag.env if needed else ()):
            if waiting & names_in(text):
                waiting.add(name)
            else:
                ready.append((index, name))
        last = max((index for index, name in ready if name in needed), default=-1)
        return {index for index, _ in ready if index <= last}

    def _search(self, path: str) -> Iterator[str]:
        """The existing files that a path may mean: in the working directory, then beside the DAG.

        A classic file also looks beside base.yaml and in the home folder.
        """
        bases = [self.current.cwd, self._dag_dir]
        if self._dag.classic_ and path != ".env":
            bases += [self._host.base_dir, os.path.expanduser("~")]
        for base in bases:
            candidate = f"{base}/.env" if path == ".env" else joined(base, path)  # Every run looks for it.
            # Most are missing, and `access` says so without the cost of an exception.
            if os.access(candidate, os.F_OK) and os.path.isfile(candidate):
                yield candidate

    def _read_dotenv(self, env: Mapping[str, str]) -> dict[str, str]:
        values: dict[str, str] = {}
        for name in dict.fromkeys((".env", *self._dag.dotenv) if self._dag.dotenv else ()):
            path = self._with_host(self._variables(env, values)).scope.expand(name) if "$" in name else name
            if found := next(self._search(path), None):
                values |= read_dotenv(found, self._with_host(self._variables(env, values)).scope.variables)
        return values

    async def _compute_params(self, env: Mapping[str, str]) -> None:
        previous = self._task.previous_status.params
        earlier = {value.name: from_bytes(value.data) for value in previous if not value.secrets}
        for param in self._dag.params.declared if self._dag.params else ():
            if param.name in self._task.params or not param.eval:
                continue
            value = earlier[param.name] if param.name in earlier else await self._evaluate(param, env)
            try:
                param.check(value)
            except ValueError as error:
                raise StepError(str(error)) from None
            self.computed[param.name] = value
            check_size(self.computed)
            self._set_params({param.name: value})

    async def _evaluate(self, param: Param, env: Mapping[str, str]) -> str:
        environment = self._with_host(self._variables(env, {}))
        try:
            return await (environment.resolve if param.classic_ else environment.evaluate)(param.eval or "")
        except StepError as error:
            if param.default is None:
                raise StepError(f'parameter "{param.name}": {error}') from None
            return param.default

    def _read_secret(self, secret: Secret) -> str:
        if secret.provider == "env":
            value = self._with_host(self.current.scope.variables).scope.variables.get(secret.key)
            if value is None:
                raise StepError(f"secret {secret.name}: the variable {secret.key} is not set")
            return value
        path = next(self._search(secret.key), secret.key)
        try:
            data = read_file(path, _MAX_FILE_BYTES + 1, "read")
        except StepError as error:
            raise StepError(f"secret {secret.name}: {error}") from None
        if len(data) > _MAX_FILE_BYTES:
            raise StepError(f"secret {secret.name}: {path} is larger than the limit of 1 MiB")
        return from_bytes(data)


def usable_directory(path: str, role: str = "the working directory") -> str:
    """It is created if it is missing, unless its name shows an unresolved reference."""
    if not os.path.isdir(path):
        if "$" in path:
            raise StepError(f"{role} {path} does not exist")
        try:
            os.makedirs(path, exist_ok=True)
        except OSError as error:
            raise StepError(f"cannot use {role}: {explain(error)}") from None
    return path


async def set_variables(
    variables: dict[str, str], env: Iterable[tuple[str, str]], environment: Environment
) -> None:
    """Add the entries of an `env` in order. Each sees those above, if `environment` sees `variables`."""
    size = sum(map(len, variables.values()))
    for name, text in env:
        value = await environment.resolve(text)
        size = _grown(size, variables.get(name, ""), value)
        variables[name] = value


def _grown(size: int, before: str, after: str) -> int:
    if (size := size + len(after) - len(before)) > MAX_EXPANDED:
        raise StepError(_TOO_LARGE)
    return size


def check_size(variables: Mapping[str, str]) -> None:
    if sum(map(len, variables.values())) > MAX_EXPANDED:
        raise StepError(_TOO_LARGE)
