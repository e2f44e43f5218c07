from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class State(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    NOT_STARTED: _ClassVar[State]
    QUEUED: _ClassVar[State]
    RUNNING: _ClassVar[State]
    RETRYING: _ClassVar[State]
    SUCCEEDED: _ClassVar[State]
    PARTIALLY_SUCCEEDED: _ClassVar[State]
    FAILED: _ClassVar[State]
    ABORTED: _ClassVar[State]
    SKIPPED: _ClassVar[State]
    WAITING: _ClassVar[State]
    REJECTED: _ClassVar[State]

class StreamType(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    STDOUT: _ClassVar[StreamType]
    STDERR: _ClassVar[StreamType]
NOT_STARTED: State
QUEUED: State
RUNNING: State
RETRYING: State
SUCCEEDED: State
PARTIALLY_SUCCEEDED: State
FAILED: State
ABORTED: State
SKIPPED: State
WAITING: State
REJECTED: State
STDOUT: StreamType
STDERR: StreamType

class IdentifyRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class Identity(_message.Message):
    __slots__ = ("store_id", "protocol_version")
    STORE_ID_FIELD_NUMBER: _ClassVar[int]
    PROTOCOL_VERSION_FIELD_NUMBER: _ClassVar[int]
    store_id: str
    protocol_version: int
    def __init__(self, store_id: _Optional[str] = ..., protocol_version: _Optional[int] = ...) -> None: ...

class WorkerMessage(_message.Message):
    __slots__ = ("hello", "heartbeat")
    HELLO_FIELD_NUMBER: _ClassVar[int]
    HEARTBEAT_FIELD_NUMBER: _ClassVar[int]
    hello: Hello
    heartbeat: Heartbeat
    def __init__(self, hello: _Optional[_Union[Hello, _Mapping]] = ..., heartbeat: _Optional[_Union[Heartbeat, _Mapping]] = ...) -> None: ...

class Hello(_message.Message):
    __slots__ = ("protocol_version", "store_id", "worker_id", "instance", "labels", "slots", "held", "draining", "downloads", "supervisor", "process", "features", "extras")
    class LabelsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    PROTOCOL_VERSION_FIELD_NUMBER: _ClassVar[int]
    STORE_ID_FIELD_NUMBER: _ClassVar[int]
    WORKER_ID_FIELD_NUMBER: _ClassVar[int]
    INSTANCE_FIELD_NUMBER: _ClassVar[int]
    LABELS_FIELD_NUMBER: _ClassVar[int]
    SLOTS_FIELD_NUMBER: _ClassVar[int]
    HELD_FIELD_NUMBER: _ClassVar[int]
    DRAINING_FIELD_NUMBER: _ClassVar[int]
    DOWNLOADS_FIELD_NUMBER: _ClassVar[int]
    SUPERVISOR_FIELD_NUMBER: _ClassVar[int]
    PROCESS_FIELD_NUMBER: _ClassVar[int]
    FEATURES_FIELD_NUMBER: _ClassVar[int]
    EXTRAS_FIELD_NUMBER: _ClassVar[int]
    protocol_version: int
    store_id: str
    worker_id: str
    instance: str
    labels: _containers.ScalarMap[str, str]
    slots: int
    held: _containers.RepeatedScalarFieldContainer[int]
    draining: bool
    downloads: bool
    supervisor: str
    process: int
    features: _containers.RepeatedScalarFieldContainer[str]
    extras: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, protocol_version: _Optional[int] = ..., store_id: _Optional[str] = ..., worker_id: _Optional[str] = ..., instance: _Optional[str] = ..., labels: _Optional[_Mapping[str, str]] = ..., slots: _Optional[int] = ..., held: _Optional[_Iterable[int]] = ..., draining: _Optional[bool] = ..., downloads: _Optional[bool] = ..., supervisor: _Optional[str] = ..., process: _Optional[int] = ..., features: _Optional[_Iterable[str]] = ..., extras: _Optional[_Iterable[str]] = ...) -> None: ...

class Heartbeat(_message.Message):
    __slots__ = ("slots", "draining", "declined", "leaving", "sequence")
    SLOTS_FIELD_NUMBER: _ClassVar[int]
    DRAINING_FIELD_NUMBER: _ClassVar[int]
    DECLINED_FIELD_NUMBER: _ClassVar[int]
    LEAVING_FIELD_NUMBER: _ClassVar[int]
    SEQUENCE_FIELD_NUMBER: _ClassVar[int]
    slots: int
    draining: bool
    declined: _containers.RepeatedScalarFieldContainer[int]
    leaving: bool
    sequence: int
    def __init__(self, slots: _Optional[int] = ..., draining: _Optional[bool] = ..., declined: _Optional[_Iterable[int]] = ..., leaving: _Optional[bool] = ..., sequence: _Optional[int] = ...) -> None: ...

class Orders(_message.Message):
    __slots__ = ("welcome", "tasks", "stops", "confirmed")
    WELCOME_FIELD_NUMBER: _ClassVar[int]
    TASKS_FIELD_NUMBER: _ClassVar[int]
    STOPS_FIELD_NUMBER: _ClassVar[int]
    CONFIRMED_FIELD_NUMBER: _ClassVar[int]
    welcome: Welcome
    tasks: _containers.RepeatedCompositeFieldContainer[Task]
    stops: _containers.RepeatedCompositeFieldContainer[Stop]
    confirmed: int
    def __init__(self, welcome: _Optional[_Union[Welcome, _Mapping]] = ..., tasks: _Optional[_Iterable[_Union[Task, _Mapping]]] = ..., stops: _Optional[_Iterable[_Union[Stop, _Mapping]]] = ..., confirmed: _Optional[int] = ...) -> None: ...

class Welcome(_message.Message):
    __slots__ = ("store_id", "heartbeat_ms", "patience_ms", "lease_ms", "takes_pieces", "files")
    STORE_ID_FIELD_NUMBER: _ClassVar[int]
    HEARTBEAT_MS_FIELD_NUMBER: _ClassVar[int]
    PATIENCE_MS_FIELD_NUMBER: _ClassVar[int]
    LEASE_MS_FIELD_NUMBER: _ClassVar[int]
    TAKES_PIECES_FIELD_NUMBER: _ClassVar[int]
    FILES_FIELD_NUMBER: _ClassVar[int]
    store_id: str
    heartbeat_ms: int
    patience_ms: int
    lease_ms: int
    takes_pieces: bool
    files: FilePolicy
    def __init__(self, store_id: _Optional[str] = ..., heartbeat_ms: _Optional[int] = ..., patience_ms: _Optional[int] = ..., lease_ms: _Optional[int] = ..., takes_pieces: _Optional[bool] = ..., files: _Optional[_Union[FilePolicy, _Mapping]] = ...) -> None: ...

class FilePolicy(_message.Message):
    __slots__ = ("max_bytes", "max_entries", "patience_ms")
    MAX_BYTES_FIELD_NUMBER: _ClassVar[int]
    MAX_ENTRIES_FIELD_NUMBER: _ClassVar[int]
    PATIENCE_MS_FIELD_NUMBER: _ClassVar[int]
    max_bytes: int
    max_entries: int
    patience_ms: int
    def __init__(self, max_bytes: _Optional[int] = ..., max_entries: _Optional[int] = ..., patience_ms: _Optional[int] = ...) -> None: ...

class Stop(_message.Message):
    __slots__ = ("attempt_id", "reason", "fenced")
    ATTEMPT_ID_FIELD_NUMBER: _ClassVar[int]
    REASON_FIELD_NUMBER: _ClassVar[int]
    FENCED_FIELD_NUMBER: _ClassVar[int]
    attempt_id: int
    reason: str
    fenced: bool
    def __init__(self, attempt_id: _Optional[int] = ..., reason: _Optional[str] = ..., fenced: _Optional[bool] = ...) -> None: ...

class Definition(_message.Message):
    __slots__ = ("hash", "name", "path", "source", "base", "document", "child", "callable", "working_dir")
    HASH_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    PATH_FIELD_NUMBER: _ClassVar[int]
    SOURCE_FIELD_NUMBER: _ClassVar[int]
    BASE_FIELD_NUMBER: _ClassVar[int]
    DOCUMENT_FIELD_NUMBER: _ClassVar[int]
    CHILD_FIELD_NUMBER: _ClassVar[int]
    CALLABLE_FIELD_NUMBER: _ClassVar[int]
    WORKING_DIR_FIELD_NUMBER: _ClassVar[int]
    hash: str
    name: str
    path: str
    source: str
    base: str
    document: str
    child: bool
    callable: _containers.RepeatedScalarFieldContainer[str]
    working_dir: str
    def __init__(self, hash: _Optional[str] = ..., name: _Optional[str] = ..., path: _Optional[str] = ..., source: _Optional[str] = ..., base: _Optional[str] = ..., document: _Optional[str] = ..., child: _Optional[bool] = ..., callable: _Optional[_Iterable[str]] = ..., working_dir: _Optional[str] = ...) -> None: ...

class Task(_message.Message):
    __slots__ = ("attempt_id", "run_id", "attempt", "definition", "params", "variables", "trigger", "scheduled_at", "root_dag", "root_run_id", "previous_status", "only_step", "will_retry", "handlers_only", "parent_attempt_id", "parent_step", "stop_on_disconnect", "size", "dependencies", "continues", "push_backs", "also_steps", "parent_run_id")
    class ParamsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    class VariablesEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    ATTEMPT_ID_FIELD_NUMBER: _ClassVar[int]
    RUN_ID_FIELD_NUMBER: _ClassVar[int]
    ATTEMPT_FIELD_NUMBER: _ClassVar[int]
    DEFINITION_FIELD_NUMBER: _ClassVar[int]
    PARAMS_FIELD_NUMBER: _ClassVar[int]
    VARIABLES_FIELD_NUMBER: _ClassVar[int]
    TRIGGER_FIELD_NUMBER: _ClassVar[int]
    SCHEDULED_AT_FIELD_NUMBER: _ClassVar[int]
    ROOT_DAG_FIELD_NUMBER: _ClassVar[int]
    ROOT_RUN_ID_FIELD_NUMBER: _ClassVar[int]
    PREVIOUS_STATUS_FIELD_NUMBER: _ClassVar[int]
    ONLY_STEP_FIELD_NUMBER: _ClassVar[int]
    WILL_RETRY_FIELD_NUMBER: _ClassVar[int]
    HANDLERS_ONLY_FIELD_NUMBER: _ClassVar[int]
    PARENT_ATTEMPT_ID_FIELD_NUMBER: _ClassVar[int]
    PARENT_STEP_FIELD_NUMBER: _ClassVar[int]
    STOP_ON_DISCONNECT_FIELD_NUMBER: _ClassVar[int]
    SIZE_FIELD_NUMBER: _ClassVar[int]
    DEPENDENCIES_FIELD_NUMBER: _ClassVar[int]
    CONTINUES_FIELD_NUMBER: _ClassVar[int]
    PUSH_BACKS_FIELD_NUMBER: _ClassVar[int]
    ALSO_STEPS_FIELD_NUMBER: _ClassVar[int]
    PARENT_RUN_ID_FIELD_NUMBER: _ClassVar[int]
    attempt_id: int
    run_id: str
    attempt: int
    definition: Definition
    params: _containers.ScalarMap[str, str]
    variables: _containers.ScalarMap[str, str]
    trigger: str
    scheduled_at: int
    root_dag: str
    root_run_id: str
    previous_status: DAGRunStatus
    only_step: str
    will_retry: bool
    handlers_only: bool
    parent_attempt_id: int
    parent_step: str
    stop_on_disconnect: bool
    size: int
    dependencies: str
    continues: bool
    push_backs: _containers.RepeatedCompositeFieldContainer[Answer]
    also_steps: _containers.RepeatedScalarFieldContainer[str]
    parent_run_id: str
    def __init__(self, attempt_id: _Optional[int] = ..., run_id: _Optional[str] = ..., attempt: _Optional[int] = ..., definition: _Optional[_Union[Definition, _Mapping]] = ..., params: _Optional[_Mapping[str, str]] = ..., variables: _Optional[_Mapping[str, str]] = ..., trigger: _Optional[str] = ..., scheduled_at: _Optional[int] = ..., root_dag: _Optional[str] = ..., root_run_id: _Optional[str] = ..., previous_status: _Optional[_Union[DAGRunStatus, _Mapping]] = ..., only_step: _Optional[str] = ..., will_retry: _Optional[bool] = ..., handlers_only: _Optional[bool] = ..., parent_attempt_id: _Optional[int] = ..., parent_step: _Optional[str] = ..., stop_on_disconnect: _Optional[bool] = ..., size: _Optional[int] = ..., dependencies: _Optional[str] = ..., continues: _Optional[bool] = ..., push_backs: _Optional[_Iterable[_Union[Answer, _Mapping]]] = ..., also_steps: _Optional[_Iterable[str]] = ..., parent_run_id: _Optional[str] = ...) -> None: ...

class Value(_message.Message):
    __slots__ = ("name", "data", "kind", "secrets")
    class Kind(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
        __slots__ = ()
        VARIABLE: _ClassVar[Value.Kind]
        DECLARED: _ClassVar[Value.Kind]
        PUBLISHED: _ClassVar[Value.Kind]
        STRUCTURED: _ClassVar[Value.Kind]
    VARIABLE: Value.Kind
    DECLARED: Value.Kind
    PUBLISHED: Value.Kind
    STRUCTURED: Value.Kind
    NAME_FIELD_NUMBER: _ClassVar[int]
    DATA_FIELD_NUMBER: _ClassVar[int]
    KIND_FIELD_NUMBER: _ClassVar[int]
    SECRETS_FIELD_NUMBER: _ClassVar[int]
    name: str
    data: bytes
    kind: Value.Kind
    secrets: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, name: _Optional[str] = ..., data: _Optional[bytes] = ..., kind: _Optional[_Union[Value.Kind, str]] = ..., secrets: _Optional[_Iterable[str]] = ...) -> None: ...

class Wait(_message.Message):
    __slots__ = ("kind", "until", "tries", "prompt", "result")
    class Kind(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
        __slots__ = ()
        APPROVAL: _ClassVar[Wait.Kind]
        TASK: _ClassVar[Wait.Kind]
        TIME: _ClassVar[Wait.Kind]
        RETRY: _ClassVar[Wait.Kind]
        REPEAT: _ClassVar[Wait.Kind]
        CHILD: _ClassVar[Wait.Kind]
    APPROVAL: Wait.Kind
    TASK: Wait.Kind
    TIME: Wait.Kind
    RETRY: Wait.Kind
    REPEAT: Wait.Kind
    CHILD: Wait.Kind
    KIND_FIELD_NUMBER: _ClassVar[int]
    UNTIL_FIELD_NUMBER: _ClassVar[int]
    TRIES_FIELD_NUMBER: _ClassVar[int]
    PROMPT_FIELD_NUMBER: _ClassVar[int]
    RESULT_FIELD_NUMBER: _ClassVar[int]
    kind: Wait.Kind
    until: int
    tries: int
    prompt: str
    result: State
    def __init__(self, kind: _Optional[_Union[Wait.Kind, str]] = ..., until: _Optional[int] = ..., tries: _Optional[int] = ..., prompt: _Optional[str] = ..., result: _Optional[_Union[State, str]] = ...) -> None: ...

class StepStatus(_message.Message):
    __slots__ = ("name", "state", "started_at", "finished_at", "exit_code", "error", "retries", "executions", "outputs", "attempt", "checkpoint", "cpu_ms", "peak_memory", "peak_is_bound", "wait", "command", "queued_ms", "log_tail")
    NAME_FIELD_NUMBER: _ClassVar[int]
    STATE_FIELD_NUMBER: _ClassVar[int]
    STARTED_AT_FIELD_NUMBER: _ClassVar[int]
    FINISHED_AT_FIELD_NUMBER: _ClassVar[int]
    EXIT_CODE_FIELD_NUMBER: _ClassVar[int]
    ERROR_FIELD_NUMBER: _ClassVar[int]
    RETRIES_FIELD_NUMBER: _ClassVar[int]
    EXECUTIONS_FIELD_NUMBER: _ClassVar[int]
    OUTPUTS_FIELD_NUMBER: _ClassVar[int]
    ATTEMPT_FIELD_NUMBER: _ClassVar[int]
    CHECKPOINT_FIELD_NUMBER: _ClassVar[int]
    CPU_MS_FIELD_NUMBER: _ClassVar[int]
    PEAK_MEMORY_FIELD_NUMBER: _ClassVar[int]
    PEAK_IS_BOUND_FIELD_NUMBER: _ClassVar[int]
    WAIT_FIELD_NUMBER: _ClassVar[int]
    COMMAND_FIELD_NUMBER: _ClassVar[int]
    QUEUED_MS_FIELD_NUMBER: _ClassVar[int]
    LOG_TAIL_FIELD_NUMBER: _ClassVar[int]
    name: str
    state: State
    started_at: int
    finished_at: int
    exit_code: int
    error: str
    retries: int
    executions: int
    outputs: _containers.RepeatedCompositeFieldContainer[Value]
    attempt: int
    checkpoint: str
    cpu_ms: int
    peak_memory: int
    peak_is_bound: bool
    wait: Wait
    command: str
    queued_ms: int
    log_tail: str
    def __init__(self, name: _Optional[str] = ..., state: _Optional[_Union[State, str]] = ..., started_at: _Optional[int] = ..., finished_at: _Optional[int] = ..., exit_code: _Optional[int] = ..., error: _Optional[str] = ..., retries: _Optional[int] = ..., executions: _Optional[int] = ..., outputs: _Optional[_Iterable[_Union[Value, _Mapping]]] = ..., attempt: _Optional[int] = ..., checkpoint: _Optional[str] = ..., cpu_ms: _Optional[int] = ..., peak_memory: _Optional[int] = ..., peak_is_bound: _Optional[bool] = ..., wait: _Optional[_Union[Wait, _Mapping]] = ..., command: _Optional[str] = ..., queued_ms: _Optional[int] = ..., log_tail: _Optional[str] = ...) -> None: ...

class DAGRunStatus(_message.Message):
    __slots__ = ("state", "started_at", "finished_at", "error", "steps", "handlers", "items", "params", "warnings", "artifacts")
    STATE_FIELD_NUMBER: _ClassVar[int]
    STARTED_AT_FIELD_NUMBER: _ClassVar[int]
    FINISHED_AT_FIELD_NUMBER: _ClassVar[int]
    ERROR_FIELD_NUMBER: _ClassVar[int]
    STEPS_FIELD_NUMBER: _ClassVar[int]
    HANDLERS_FIELD_NUMBER: _ClassVar[int]
    ITEMS_FIELD_NUMBER: _ClassVar[int]
    PARAMS_FIELD_NUMBER: _ClassVar[int]
    WARNINGS_FIELD_NUMBER: _ClassVar[int]
    ARTIFACTS_FIELD_NUMBER: _ClassVar[int]
    state: State
    started_at: int
    finished_at: int
    error: str
    steps: _containers.RepeatedCompositeFieldContainer[StepStatus]
    handlers: _containers.RepeatedCompositeFieldContainer[StepStatus]
    items: _containers.RepeatedCompositeFieldContainer[StepStatus]
    params: _containers.RepeatedCompositeFieldContainer[Value]
    warnings: _containers.RepeatedScalarFieldContainer[str]
    artifacts: str
    def __init__(self, state: _Optional[_Union[State, str]] = ..., started_at: _Optional[int] = ..., finished_at: _Optional[int] = ..., error: _Optional[str] = ..., steps: _Optional[_Iterable[_Union[StepStatus, _Mapping]]] = ..., handlers: _Optional[_Iterable[_Union[StepStatus, _Mapping]]] = ..., items: _Optional[_Iterable[_Union[StepStatus, _Mapping]]] = ..., params: _Optional[_Iterable[_Union[Value, _Mapping]]] = ..., warnings: _Optional[_Iterable[str]] = ..., artifacts: _Optional[str] = ...) -> None: ...

class StatusReport(_message.Message):
    __slots__ = ("attempt_id", "sequence", "status", "parts", "handlers_skipped")
    ATTEMPT_ID_FIELD_NUMBER: _ClassVar[int]
    SEQUENCE_FIELD_NUMBER: _ClassVar[int]
    STATUS_FIELD_NUMBER: _ClassVar[int]
    PARTS_FIELD_NUMBER: _ClassVar[int]
    HANDLERS_SKIPPED_FIELD_NUMBER: _ClassVar[int]
    attempt_id: int
    sequence: int
    status: DAGRunStatus
    parts: _containers.RepeatedCompositeFieldContainer[StatusPart]
    handlers_skipped: bool
    def __init__(self, attempt_id: _Optional[int] = ..., sequence: _Optional[int] = ..., status: _Optional[_Union[DAGRunStatus, _Mapping]] = ..., parts: _Optional[_Iterable[_Union[StatusPart, _Mapping]]] = ..., handlers_skipped: _Optional[bool] = ...) -> None: ...

class StatusPart(_message.Message):
    __slots__ = ("field", "position", "data")
    FIELD_FIELD_NUMBER: _ClassVar[int]
    POSITION_FIELD_NUMBER: _ClassVar[int]
    DATA_FIELD_NUMBER: _ClassVar[int]
    field: int
    position: int
    data: bytes
    def __init__(self, field: _Optional[int] = ..., position: _Optional[int] = ..., data: _Optional[bytes] = ...) -> None: ...

class StatusBatch(_message.Message):
    __slots__ = ("instance", "reports", "changes", "upload")
    INSTANCE_FIELD_NUMBER: _ClassVar[int]
    REPORTS_FIELD_NUMBER: _ClassVar[int]
    CHANGES_FIELD_NUMBER: _ClassVar[int]
    UPLOAD_FIELD_NUMBER: _ClassVar[int]
    instance: str
    reports: _containers.RepeatedCompositeFieldContainer[StatusReport]
    changes: _containers.RepeatedCompositeFieldContainer[StatusReport]
    upload: str
    def __init__(self, instance: _Optional[str] = ..., reports: _Optional[_Iterable[_Union[StatusReport, _Mapping]]] = ..., changes: _Optional[_Iterable[_Union[StatusReport, _Mapping]]] = ..., upload: _Optional[str] = ...) -> None: ...

class StatusAcks(_message.Message):
    __slots__ = ("fenced", "complete")
    FENCED_FIELD_NUMBER: _ClassVar[int]
    COMPLETE_FIELD_NUMBER: _ClassVar[int]
    fenced: _containers.RepeatedScalarFieldContainer[int]
    complete: bool
    def __init__(self, fenced: _Optional[_Iterable[int]] = ..., complete: _Optional[bool] = ...) -> None: ...

class LogChunk(_message.Message):
    __slots__ = ("dag_name", "dag_run_id", "attempt_id", "step_name", "stream_type", "sequence", "offset", "data", "final")
    DAG_NAME_FIELD_NUMBER: _ClassVar[int]
    DAG_RUN_ID_FIELD_NUMBER: _ClassVar[int]
    ATTEMPT_ID_FIELD_NUMBER: _ClassVar[int]
    STEP_NAME_FIELD_NUMBER: _ClassVar[int]
    STREAM_TYPE_FIELD_NUMBER: _ClassVar[int]
    SEQUENCE_FIELD_NUMBER: _ClassVar[int]
    OFFSET_FIELD_NUMBER: _ClassVar[int]
    DATA_FIELD_NUMBER: _ClassVar[int]
    FINAL_FIELD_NUMBER: _ClassVar[int]
    dag_name: str
    dag_run_id: str
    attempt_id: int
    step_name: str
    stream_type: StreamType
    sequence: int
    offset: int
    data: bytes
    final: bool
    def __init__(self, dag_name: _Optional[str] = ..., dag_run_id: _Optional[str] = ..., attempt_id: _Optional[int] = ..., step_name: _Optional[str] = ..., stream_type: _Optional[_Union[StreamType, str]] = ..., sequence: _Optional[int] = ..., offset: _Optional[int] = ..., data: _Optional[bytes] = ..., final: _Optional[bool] = ...) -> None: ...

class LogBatch(_message.Message):
    __slots__ = ("instance", "chunks")
    INSTANCE_FIELD_NUMBER: _ClassVar[int]
    CHUNKS_FIELD_NUMBER: _ClassVar[int]
    instance: str
    chunks: _containers.RepeatedCompositeFieldContainer[LogChunk]
    def __init__(self, instance: _Optional[str] = ..., chunks: _Optional[_Iterable[_Union[LogChunk, _Mapping]]] = ...) -> None: ...

class LogAck(_message.Message):
    __slots__ = ("attempt_id", "step_name", "stream_type", "stored", "refused", "error")
    ATTEMPT_ID_FIELD_NUMBER: _ClassVar[int]
    STEP_NAME_FIELD_NUMBER: _ClassVar[int]
    STREAM_TYPE_FIELD_NUMBER: _ClassVar[int]
    STORED_FIELD_NUMBER: _ClassVar[int]
    REFUSED_FIELD_NUMBER: _ClassVar[int]
    ERROR_FIELD_NUMBER: _ClassVar[int]
    attempt_id: int
    step_name: str
    stream_type: StreamType
    stored: int
    refused: bool
    error: str
    def __init__(self, attempt_id: _Optional[int] = ..., step_name: _Optional[str] = ..., stream_type: _Optional[_Union[StreamType, str]] = ..., stored: _Optional[int] = ..., refused: _Optional[bool] = ..., error: _Optional[str] = ...) -> None: ...

class LogAcks(_message.Message):
    __slots__ = ("acks",)
    ACKS_FIELD_NUMBER: _ClassVar[int]
    acks: _containers.RepeatedCompositeFieldContainer[LogAck]
    def __init__(self, acks: _Optional[_Iterable[_Union[LogAck, _Mapping]]] = ...) -> None: ...

class ChildRequest(_message.Message):
    __slots__ = ("instance", "parent_attempt_id", "step", "dag", "params", "selector", "local", "item", "round", "retry", "rerun", "enqueue", "queue", "upload", "downloads", "can_wait", "continues", "traceparent", "tracestate")
    class ParamsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    class SelectorEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    INSTANCE_FIELD_NUMBER: _ClassVar[int]
    PARENT_ATTEMPT_ID_FIELD_NUMBER: _ClassVar[int]
    STEP_FIELD_NUMBER: _ClassVar[int]
    DAG_FIELD_NUMBER: _ClassVar[int]
    PARAMS_FIELD_NUMBER: _ClassVar[int]
    SELECTOR_FIELD_NUMBER: _ClassVar[int]
    LOCAL_FIELD_NUMBER: _ClassVar[int]
    ITEM_FIELD_NUMBER: _ClassVar[int]
    ROUND_FIELD_NUMBER: _ClassVar[int]
    RETRY_FIELD_NUMBER: _ClassVar[int]
    RERUN_FIELD_NUMBER: _ClassVar[int]
    ENQUEUE_FIELD_NUMBER: _ClassVar[int]
    QUEUE_FIELD_NUMBER: _ClassVar[int]
    UPLOAD_FIELD_NUMBER: _ClassVar[int]
    DOWNLOADS_FIELD_NUMBER: _ClassVar[int]
    CAN_WAIT_FIELD_NUMBER: _ClassVar[int]
    CONTINUES_FIELD_NUMBER: _ClassVar[int]
    TRACEPARENT_FIELD_NUMBER: _ClassVar[int]
    TRACESTATE_FIELD_NUMBER: _ClassVar[int]
    instance: str
    parent_attempt_id: int
    step: str
    dag: str
    params: _containers.ScalarMap[str, str]
    selector: _containers.ScalarMap[str, str]
    local: bool
    item: str
    round: int
    retry: int
    rerun: bool
    enqueue: bool
    queue: str
    upload: str
    downloads: bool
    can_wait: bool
    continues: bool
    traceparent: str
    tracestate: str
    def __init__(self, instance: _Optional[str] = ..., parent_attempt_id: _Optional[int] = ..., step: _Optional[str] = ..., dag: _Optional[str] = ..., params: _Optional[_Mapping[str, str]] = ..., selector: _Optional[_Mapping[str, str]] = ..., local: _Optional[bool] = ..., item: _Optional[str] = ..., round: _Optional[int] = ..., retry: _Optional[int] = ..., rerun: _Optional[bool] = ..., enqueue: _Optional[bool] = ..., queue: _Optional[str] = ..., upload: _Optional[str] = ..., downloads: _Optional[bool] = ..., can_wait: _Optional[bool] = ..., continues: _Optional[bool] = ..., traceparent: _Optional[str] = ..., tracestate: _Optional[str] = ...) -> None: ...

class ChildHandle(_message.Message):
    __slots__ = ("instance", "parent_attempt_id", "attempt_id", "downloads")
    INSTANCE_FIELD_NUMBER: _ClassVar[int]
    PARENT_ATTEMPT_ID_FIELD_NUMBER: _ClassVar[int]
    ATTEMPT_ID_FIELD_NUMBER: _ClassVar[int]
    DOWNLOADS_FIELD_NUMBER: _ClassVar[int]
    instance: str
    parent_attempt_id: int
    attempt_id: int
    downloads: bool
    def __init__(self, instance: _Optional[str] = ..., parent_attempt_id: _Optional[int] = ..., attempt_id: _Optional[int] = ..., downloads: _Optional[bool] = ...) -> None: ...

class ChildRun(_message.Message):
    __slots__ = ("attempt_id", "dag", "run_id", "state", "error", "params", "outputs", "queue", "existed", "warnings", "size", "is_due")
    class ParamsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    ATTEMPT_ID_FIELD_NUMBER: _ClassVar[int]
    DAG_FIELD_NUMBER: _ClassVar[int]
    RUN_ID_FIELD_NUMBER: _ClassVar[int]
    STATE_FIELD_NUMBER: _ClassVar[int]
    ERROR_FIELD_NUMBER: _ClassVar[int]
    PARAMS_FIELD_NUMBER: _ClassVar[int]
    OUTPUTS_FIELD_NUMBER: _ClassVar[int]
    QUEUE_FIELD_NUMBER: _ClassVar[int]
    EXISTED_FIELD_NUMBER: _ClassVar[int]
    WARNINGS_FIELD_NUMBER: _ClassVar[int]
    SIZE_FIELD_NUMBER: _ClassVar[int]
    IS_DUE_FIELD_NUMBER: _ClassVar[int]
    attempt_id: int
    dag: str
    run_id: str
    state: State
    error: str
    params: _containers.ScalarMap[str, str]
    outputs: _containers.RepeatedCompositeFieldContainer[Value]
    queue: str
    existed: bool
    warnings: _containers.RepeatedScalarFieldContainer[str]
    size: int
    is_due: bool
    def __init__(self, attempt_id: _Optional[int] = ..., dag: _Optional[str] = ..., run_id: _Optional[str] = ..., state: _Optional[_Union[State, str]] = ..., error: _Optional[str] = ..., params: _Optional[_Mapping[str, str]] = ..., outputs: _Optional[_Iterable[_Union[Value, _Mapping]]] = ..., queue: _Optional[str] = ..., existed: _Optional[bool] = ..., warnings: _Optional[_Iterable[str]] = ..., size: _Optional[int] = ..., is_due: _Optional[bool] = ...) -> None: ...

class Piece(_message.Message):
    __slots__ = ("digest", "size", "offset", "data")
    DIGEST_FIELD_NUMBER: _ClassVar[int]
    SIZE_FIELD_NUMBER: _ClassVar[int]
    OFFSET_FIELD_NUMBER: _ClassVar[int]
    DATA_FIELD_NUMBER: _ClassVar[int]
    digest: str
    size: int
    offset: int
    data: bytes
    def __init__(self, digest: _Optional[str] = ..., size: _Optional[int] = ..., offset: _Optional[int] = ..., data: _Optional[bytes] = ...) -> None: ...

class DownloadRequest(_message.Message):
    __slots__ = ("instance", "attempt_id", "child_id", "offset", "limit")
    INSTANCE_FIELD_NUMBER: _ClassVar[int]
    ATTEMPT_ID_FIELD_NUMBER: _ClassVar[int]
    CHILD_ID_FIELD_NUMBER: _ClassVar[int]
    OFFSET_FIELD_NUMBER: _ClassVar[int]
    LIMIT_FIELD_NUMBER: _ClassVar[int]
    instance: str
    attempt_id: int
    child_id: int
    offset: int
    limit: int
    def __init__(self, instance: _Optional[str] = ..., attempt_id: _Optional[int] = ..., child_id: _Optional[int] = ..., offset: _Optional[int] = ..., limit: _Optional[int] = ...) -> None: ...

class Tree(_message.Message):
    __slots__ = ("entries", "blobs", "deleted")
    ENTRIES_FIELD_NUMBER: _ClassVar[int]
    BLOBS_FIELD_NUMBER: _ClassVar[int]
    DELETED_FIELD_NUMBER: _ClassVar[int]
    entries: _containers.RepeatedCompositeFieldContainer[TreeEntry]
    blobs: _containers.RepeatedCompositeFieldContainer[Blob]
    deleted: _containers.RepeatedScalarFieldContainer[bytes]
    def __init__(self, entries: _Optional[_Iterable[_Union[TreeEntry, _Mapping]]] = ..., blobs: _Optional[_Iterable[_Union[Blob, _Mapping]]] = ..., deleted: _Optional[_Iterable[bytes]] = ...) -> None: ...

class TreeEntry(_message.Message):
    __slots__ = ("path", "kind", "mode", "size", "target")
    class Kind(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
        __slots__ = ()
        FILE: _ClassVar[TreeEntry.Kind]
        DIRECTORY: _ClassVar[TreeEntry.Kind]
        LINK: _ClassVar[TreeEntry.Kind]
    FILE: TreeEntry.Kind
    DIRECTORY: TreeEntry.Kind
    LINK: TreeEntry.Kind
    PATH_FIELD_NUMBER: _ClassVar[int]
    KIND_FIELD_NUMBER: _ClassVar[int]
    MODE_FIELD_NUMBER: _ClassVar[int]
    SIZE_FIELD_NUMBER: _ClassVar[int]
    TARGET_FIELD_NUMBER: _ClassVar[int]
    path: bytes
    kind: TreeEntry.Kind
    mode: int
    size: int
    target: bytes
    def __init__(self, path: _Optional[bytes] = ..., kind: _Optional[_Union[TreeEntry.Kind, str]] = ..., mode: _Optional[int] = ..., size: _Optional[int] = ..., target: _Optional[bytes] = ...) -> None: ...

class Blob(_message.Message):
    __slots__ = ("digest", "size")
    DIGEST_FIELD_NUMBER: _ClassVar[int]
    SIZE_FIELD_NUMBER: _ClassVar[int]
    digest: str
    size: int
    def __init__(self, digest: _Optional[str] = ..., size: _Optional[int] = ...) -> None: ...

class BlobRequest(_message.Message):
    __slots__ = ("instance", "attempt_id", "digest", "data", "is_tree", "offset", "limit")
    INSTANCE_FIELD_NUMBER: _ClassVar[int]
    ATTEMPT_ID_FIELD_NUMBER: _ClassVar[int]
    DIGEST_FIELD_NUMBER: _ClassVar[int]
    DATA_FIELD_NUMBER: _ClassVar[int]
    IS_TREE_FIELD_NUMBER: _ClassVar[int]
    OFFSET_FIELD_NUMBER: _ClassVar[int]
    LIMIT_FIELD_NUMBER: _ClassVar[int]
    instance: str
    attempt_id: int
    digest: str
    data: bytes
    is_tree: bool
    offset: int
    limit: int
    def __init__(self, instance: _Optional[str] = ..., attempt_id: _Optional[int] = ..., digest: _Optional[str] = ..., data: _Optional[bytes] = ..., is_tree: _Optional[bool] = ..., offset: _Optional[int] = ..., limit: _Optional[int] = ...) -> None: ...

class BlobReply(_message.Message):
    __slots__ = ("data", "size", "error")
    DATA_FIELD_NUMBER: _ClassVar[int]
    SIZE_FIELD_NUMBER: _ClassVar[int]
    ERROR_FIELD_NUMBER: _ClassVar[int]
    data: bytes
    size: int
    error: str
    def __init__(self, data: _Optional[bytes] = ..., size: _Optional[int] = ..., error: _Optional[str] = ...) -> None: ...

class StateRequest(_message.Message):
    __slots__ = ("instance", "attempt_id", "call", "operation", "scope", "namespace", "key", "value", "expected_version", "after", "with_values", "upload")
    class Operation(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
        __slots__ = ()
        GET: _ClassVar[StateRequest.Operation]
        SET: _ClassVar[StateRequest.Operation]
        DELETE: _ClassVar[StateRequest.Operation]
        LIST: _ClassVar[StateRequest.Operation]
    GET: StateRequest.Operation
    SET: StateRequest.Operation
    DELETE: StateRequest.Operation
    LIST: StateRequest.Operation
    INSTANCE_FIELD_NUMBER: _ClassVar[int]
    ATTEMPT_ID_FIELD_NUMBER: _ClassVar[int]
    CALL_FIELD_NUMBER: _ClassVar[int]
    OPERATION_FIELD_NUMBER: _ClassVar[int]
    SCOPE_FIELD_NUMBER: _ClassVar[int]
    NAMESPACE_FIELD_NUMBER: _ClassVar[int]
    KEY_FIELD_NUMBER: _ClassVar[int]
    VALUE_FIELD_NUMBER: _ClassVar[int]
    EXPECTED_VERSION_FIELD_NUMBER: _ClassVar[int]
    AFTER_FIELD_NUMBER: _ClassVar[int]
    WITH_VALUES_FIELD_NUMBER: _ClassVar[int]
    UPLOAD_FIELD_NUMBER: _ClassVar[int]
    instance: str
    attempt_id: int
    call: int
    operation: StateRequest.Operation
    scope: str
    namespace: str
    key: str
    value: str
    expected_version: int
    after: str
    with_values: bool
    upload: str
    def __init__(self, instance: _Optional[str] = ..., attempt_id: _Optional[int] = ..., call: _Optional[int] = ..., operation: _Optional[_Union[StateRequest.Operation, str]] = ..., scope: _Optional[str] = ..., namespace: _Optional[str] = ..., key: _Optional[str] = ..., value: _Optional[str] = ..., expected_version: _Optional[int] = ..., after: _Optional[str] = ..., with_values: _Optional[bool] = ..., upload: _Optional[str] = ...) -> None: ...

class StateEntry(_message.Message):
    __slots__ = ("key", "version", "hash", "value", "created_at", "updated_at")
    KEY_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    HASH_FIELD_NUMBER: _ClassVar[int]
    VALUE_FIELD_NUMBER: _ClassVar[int]
    CREATED_AT_FIELD_NUMBER: _ClassVar[int]
    UPDATED_AT_FIELD_NUMBER: _ClassVar[int]
    key: str
    version: int
    hash: str
    value: str
    created_at: int
    updated_at: int
    def __init__(self, key: _Optional[str] = ..., version: _Optional[int] = ..., hash: _Optional[str] = ..., value: _Optional[str] = ..., created_at: _Optional[int] = ..., updated_at: _Optional[int] = ...) -> None: ...

class StateReply(_message.Message):
    __slots__ = ("entries", "conflict")
    ENTRIES_FIELD_NUMBER: _ClassVar[int]
    CONFLICT_FIELD_NUMBER: _ClassVar[int]
    entries: _containers.RepeatedCompositeFieldContainer[StateEntry]
    conflict: bool
    def __init__(self, entries: _Optional[_Iterable[_Union[StateEntry, _Mapping]]] = ..., conflict: _Optional[bool] = ...) -> None: ...

class ClaimRequest(_message.Message):
    __slots__ = ("instance", "attempt_id", "call", "operation", "step", "needs")
    class Operation(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
        __slots__ = ()
        TAKE: _ClassVar[ClaimRequest.Operation]
        AWAIT: _ClassVar[ClaimRequest.Operation]
        RELEASE: _ClassVar[ClaimRequest.Operation]
    TAKE: ClaimRequest.Operation
    AWAIT: ClaimRequest.Operation
    RELEASE: ClaimRequest.Operation
    class NeedsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: int
        def __init__(self, key: _Optional[str] = ..., value: _Optional[int] = ...) -> None: ...
    INSTANCE_FIELD_NUMBER: _ClassVar[int]
    ATTEMPT_ID_FIELD_NUMBER: _ClassVar[int]
    CALL_FIELD_NUMBER: _ClassVar[int]
    OPERATION_FIELD_NUMBER: _ClassVar[int]
    STEP_FIELD_NUMBER: _ClassVar[int]
    NEEDS_FIELD_NUMBER: _ClassVar[int]
    instance: str
    attempt_id: int
    call: int
    operation: ClaimRequest.Operation
    step: str
    needs: _containers.ScalarMap[str, int]
    def __init__(self, instance: _Optional[str] = ..., attempt_id: _Optional[int] = ..., call: _Optional[int] = ..., operation: _Optional[_Union[ClaimRequest.Operation, str]] = ..., step: _Optional[str] = ..., needs: _Optional[_Mapping[str, int]] = ...) -> None: ...

class ClaimReply(_message.Message):
    __slots__ = ("granted",)
    GRANTED_FIELD_NUMBER: _ClassVar[int]
    granted: bool
    def __init__(self, granted: _Optional[bool] = ...) -> None: ...

class Question(_message.Message):
    __slots__ = ("step", "step_id", "asked_in", "is_task", "prompt", "form", "inputs", "required", "timeout_ms", "max_bytes")
    STEP_FIELD_NUMBER: _ClassVar[int]
    STEP_ID_FIELD_NUMBER: _ClassVar[int]
    ASKED_IN_FIELD_NUMBER: _ClassVar[int]
    IS_TASK_FIELD_NUMBER: _ClassVar[int]
    PROMPT_FIELD_NUMBER: _ClassVar[int]
    FORM_FIELD_NUMBER: _ClassVar[int]
    INPUTS_FIELD_NUMBER: _ClassVar[int]
    REQUIRED_FIELD_NUMBER: _ClassVar[int]
    TIMEOUT_MS_FIELD_NUMBER: _ClassVar[int]
    MAX_BYTES_FIELD_NUMBER: _ClassVar[int]
    step: str
    step_id: str
    asked_in: int
    is_task: bool
    prompt: str
    form: str
    inputs: _containers.RepeatedScalarFieldContainer[str]
    required: _containers.RepeatedScalarFieldContainer[str]
    timeout_ms: int
    max_bytes: int
    def __init__(self, step: _Optional[str] = ..., step_id: _Optional[str] = ..., asked_in: _Optional[int] = ..., is_task: _Optional[bool] = ..., prompt: _Optional[str] = ..., form: _Optional[str] = ..., inputs: _Optional[_Iterable[str]] = ..., required: _Optional[_Iterable[str]] = ..., timeout_ms: _Optional[int] = ..., max_bytes: _Optional[int] = ...) -> None: ...

class Answer(_message.Message):
    __slots__ = ("kind", "step", "asked_in", "by", "at", "inputs", "reason")
    class Kind(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
        __slots__ = ()
        APPROVED: _ClassVar[Answer.Kind]
        REJECTED: _ClassVar[Answer.Kind]
        PUSHED_BACK: _ClassVar[Answer.Kind]
        COMPLETED: _ClassVar[Answer.Kind]
        TIMED_OUT: _ClassVar[Answer.Kind]
    APPROVED: Answer.Kind
    REJECTED: Answer.Kind
    PUSHED_BACK: Answer.Kind
    COMPLETED: Answer.Kind
    TIMED_OUT: Answer.Kind
    KIND_FIELD_NUMBER: _ClassVar[int]
    STEP_FIELD_NUMBER: _ClassVar[int]
    ASKED_IN_FIELD_NUMBER: _ClassVar[int]
    BY_FIELD_NUMBER: _ClassVar[int]
    AT_FIELD_NUMBER: _ClassVar[int]
    INPUTS_FIELD_NUMBER: _ClassVar[int]
    REASON_FIELD_NUMBER: _ClassVar[int]
    kind: Answer.Kind
    step: str
    asked_in: int
    by: str
    at: int
    inputs: str
    reason: str
    def __init__(self, kind: _Optional[_Union[Answer.Kind, str]] = ..., step: _Optional[str] = ..., asked_in: _Optional[int] = ..., by: _Optional[str] = ..., at: _Optional[int] = ..., inputs: _Optional[str] = ..., reason: _Optional[str] = ...) -> None: ...

class AskRequest(_message.Message):
    __slots__ = ("instance", "attempt_id", "question")
    INSTANCE_FIELD_NUMBER: _ClassVar[int]
    ATTEMPT_ID_FIELD_NUMBER: _ClassVar[int]
    QUESTION_FIELD_NUMBER: _ClassVar[int]
    instance: str
    attempt_id: int
    question: Question
    def __init__(self, instance: _Optional[str] = ..., attempt_id: _Optional[int] = ..., question: _Optional[_Union[Question, _Mapping]] = ...) -> None: ...

class AskReply(_message.Message):
    __slots__ = ("answer",)
    ANSWER_FIELD_NUMBER: _ClassVar[int]
    answer: Answer
    def __init__(self, answer: _Optional[_Union[Answer, _Mapping]] = ...) -> None: ...
