-- Instants are milliseconds since the Unix epoch. {serial} and {blob} are each driver's own types.

CREATE TABLE identity (
    store_id TEXT NOT NULL
);

-- One row. Whoever holds it is the active scheduler, and `term` fences the writes of earlier holders.
CREATE TABLE lease (
    holder TEXT,
    term BIGINT NOT NULL DEFAULT 0,
    acquired_at BIGINT NOT NULL DEFAULT 0,
    renewed_at BIGINT NOT NULL DEFAULT 0,
    last_tick BIGINT NOT NULL DEFAULT 0,  -- When the holder before this one was last known to work.
    policy TEXT NOT NULL DEFAULT '',      -- The holder's settings that every process must apply, as JSON.
    catchup_started_at BIGINT,
    catchup_total BIGINT NOT NULL DEFAULT 0,
    catchup_dispatched BIGINT NOT NULL DEFAULT 0,
    catchup_skipped BIGINT NOT NULL DEFAULT 0
);

CREATE TABLE schedulers (
    instance TEXT PRIMARY KEY,
    host TEXT NOT NULL,
    pid BIGINT NOT NULL,
    address TEXT NOT NULL,  -- Where it serves workers, if it does.
    started_at BIGINT NOT NULL,
    expires_at BIGINT NOT NULL
);

CREATE TABLE workers (
    instance TEXT PRIMARY KEY,
    worker_id TEXT NOT NULL,
    is_local BIGINT NOT NULL,
    labels TEXT NOT NULL,
    slots BIGINT NOT NULL,
    draining BIGINT NOT NULL,
    session TEXT,  -- Fences assignments: a task goes only to the session that is named here.
    coordinator TEXT NOT NULL,
    seen_at BIGINT NOT NULL
);
CREATE UNIQUE INDEX workers_by_id ON workers (worker_id) WHERE is_local = 0;

CREATE TABLE definitions (
    hash TEXT PRIMARY KEY,
    body {blob} NOT NULL  -- The protocol's Definition message.
);

CREATE TABLE runs (
    id {serial},
    dag TEXT NOT NULL,
    run_id TEXT NOT NULL,
    definition TEXT NOT NULL,
    trigger_type TEXT NOT NULL,
    created_at BIGINT NOT NULL,
    entry TEXT,
    scheduled_at BIGINT,
    command TEXT NOT NULL,
    parent BIGINT,
    parent_step TEXT NOT NULL,
    root BIGINT,  -- Null in a run that nothing waits for, which is every run but a `dag.run` child.
    depth BIGINT NOT NULL,
    queue TEXT NOT NULL,
    queue_limit BIGINT NOT NULL,
    selector TEXT NOT NULL,
    retry TEXT NOT NULL,     -- The root retry policy, as JSON.
    alerts BIGINT NOT NULL,  -- Whether a failure has handlers or mail.
    labels TEXT NOT NULL,    -- Each one between two newlines.
    params TEXT NOT NULL,
    variables TEXT NOT NULL,
    UNIQUE (dag, run_id)
);
CREATE INDEX runs_by_dag ON runs (dag, id);
CREATE INDEX runs_by_trigger ON runs (trigger_type, id);
CREATE INDEX runs_by_time ON runs (created_at);
CREATE INDEX runs_by_definition ON runs (definition);
CREATE INDEX runs_by_parent ON runs (parent) WHERE parent IS NOT NULL;
CREATE INDEX runs_by_root ON runs (root) WHERE root IS NOT NULL;
CREATE UNIQUE INDEX runs_by_slot ON runs (dag, entry, scheduled_at) WHERE entry IS NOT NULL;

-- A run's state is that of its latest attempt. The queue is the queued attempts by priority and id.
CREATE TABLE attempts (
    id {serial},
    run BIGINT NOT NULL,
    dag TEXT NOT NULL,
    number BIGINT NOT NULL,
    latest BIGINT NOT NULL,
    cause TEXT NOT NULL,
    state TEXT NOT NULL,
    priority BIGINT NOT NULL,
    queue TEXT NOT NULL,
    queue_limit BIGINT NOT NULL,  -- 0 skips the wait, but still counts as an occupant.
    selector TEXT NOT NULL,
    resumes BIGINT,               -- The attempt whose status it starts from.
    only_step TEXT NOT NULL,
    invocation TEXT NOT NULL,     -- Which call from a parent made it, so that a repeated call finds it.
    retries_used BIGINT NOT NULL,
    queued_at BIGINT NOT NULL,
    started_at BIGINT,
    finished_at BIGINT,
    retry_at BIGINT,
    worker_id TEXT NOT NULL DEFAULT '',
    instance TEXT,
    alerts_held BIGINT NOT NULL DEFAULT 0,  -- Its worker was told to hold back the failure handler.
    has_children BIGINT NOT NULL DEFAULT 0,
    stops BIGINT NOT NULL DEFAULT 0,
    stop_reason TEXT NOT NULL DEFAULT '',
    sequence BIGINT NOT NULL DEFAULT 0,
    error TEXT NOT NULL DEFAULT '',
    note TEXT NOT NULL DEFAULT '',
    status {blob},                -- The protocol's DAGRunStatus message.
    UNIQUE (run, number)
);
CREATE UNIQUE INDEX attempts_latest ON attempts (run) WHERE latest = 1;
CREATE INDEX attempts_by_state ON attempts (state, run) WHERE latest = 1;
CREATE INDEX attempts_queued ON attempts (priority, id, queue, queue_limit, selector) WHERE state = 'queued';
CREATE INDEX attempts_running ON attempts (instance, queue, priority) WHERE state = 'running';
CREATE INDEX attempts_stopping ON attempts (id) WHERE stops > 0 AND finished_at IS NULL;
CREATE INDEX attempts_live ON attempts (dag) WHERE finished_at IS NULL;
CREATE INDEX attempts_retry_due ON attempts (retry_at) WHERE retry_at IS NOT NULL;

-- Used only on PostgreSQL, where coordinators share no disk.
CREATE TABLE logs (
    attempt BIGINT NOT NULL,
    step TEXT NOT NULL,
    stream TEXT NOT NULL,
    stop BIGINT NOT NULL,  -- The offset just past this piece.
    data {blob} NOT NULL,
    PRIMARY KEY (attempt, step, stream, stop)
);

CREATE TABLE dags (
    name TEXT PRIMARY KEY,
    path TEXT NOT NULL,
    definition TEXT,  -- The last one that was valid.
    error TEXT NOT NULL DEFAULT '',
    suspended BIGINT NOT NULL DEFAULT 0,
    gone_at BIGINT,
    changed_at BIGINT NOT NULL DEFAULT 0,   -- When the definition before this one was last known to hold.
    resumed_at BIGINT NOT NULL DEFAULT 0,
    forgo_until BIGINT NOT NULL DEFAULT 0,  -- Slots up to here are not caught up.
    backlog BIGINT NOT NULL DEFAULT 0,
    wake_at BIGINT
);
CREATE INDEX dags_due ON dags (wake_at) WHERE wake_at IS NOT NULL;
CREATE INDEX dags_gone ON dags (gone_at) WHERE gone_at IS NOT NULL;
CREATE INDEX dags_by_definition ON dags (definition);

CREATE TABLE entries (
    dag TEXT NOT NULL,
    entry TEXT NOT NULL,
    timing TEXT NOT NULL,
    first_seen_at BIGINT NOT NULL,
    watermark BIGINT NOT NULL,
    next_slot BIGINT,
    offer_at BIGINT,
    last_fired_at BIGINT,
    last_success_at BIGINT,
    last_success_run TEXT NOT NULL DEFAULT '',
    PRIMARY KEY (dag, entry)
);

-- One row a slot, except that consecutive skips with one reason share a row.
CREATE TABLE slots (
    dag TEXT NOT NULL,
    entry TEXT NOT NULL,
    first_at BIGINT NOT NULL,
    last_at BIGINT NOT NULL,
    slots BIGINT NOT NULL,
    outcome TEXT NOT NULL,
    catchup BIGINT NOT NULL,
    reason TEXT NOT NULL,
    detail TEXT NOT NULL,
    run_id TEXT NOT NULL,
    PRIMARY KEY (dag, entry, first_at)
);
CREATE INDEX slots_by_time ON slots (dag, last_at);
CREATE INDEX slots_pending ON slots (dag, first_at) WHERE outcome = 'pending';

CREATE TABLE skip_totals (
    reason TEXT PRIMARY KEY,
    total BIGINT NOT NULL
);

CREATE TABLE breakers (
    dag TEXT PRIMARY KEY,
    threshold BIGINT NOT NULL,
    reset_after BIGINT NOT NULL,
    state TEXT NOT NULL DEFAULT 'closed',
    failures BIGINT NOT NULL DEFAULT 0,
    opened_at BIGINT NOT NULL DEFAULT 0,
    probe TEXT NOT NULL DEFAULT ''
);

CREATE TABLE breaker_transitions (
    id {serial},
    dag TEXT NOT NULL,
    happened_at BIGINT NOT NULL,
    from_state TEXT NOT NULL,
    to_state TEXT NOT NULL,
    reason TEXT NOT NULL,
    run_id TEXT NOT NULL
);
CREATE INDEX breaker_transitions_by_dag ON breaker_transitions (dag, id);

-- How long each DAG's history is kept. The row outlives the DAG's file.
CREATE TABLE retention (
    dag TEXT PRIMARY KEY,
    keep_days BIGINT NOT NULL,
    keep_runs BIGINT NOT NULL,
    check_at BIGINT
);
CREATE INDEX retention_due ON retention (check_at) WHERE check_at IS NOT NULL;
