-- Writers take turns, so ids rise in the order of commits, and a reader needs only its position.
CREATE TABLE events (
    id {serial},
    happened_at BIGINT NOT NULL,
    type TEXT NOT NULL,
    message TEXT NOT NULL,
    dag TEXT NOT NULL,
    run_id TEXT NOT NULL,
    worker_id TEXT NOT NULL,
    status TEXT NOT NULL,    -- Of a run that has ended.
    attempt BIGINT NOT NULL,
    labels TEXT NOT NULL,    -- This and the next are a run's own. Other events go by their DAG's.
    notify TEXT NOT NULL,
    actor TEXT NOT NULL,
    origin TEXT NOT NULL     -- Where the actor was.
);
CREATE INDEX events_by_dag ON events (dag, id);
CREATE INDEX events_by_type ON events (type, id);

CREATE TABLE channels (
    name TEXT PRIMARY KEY,
    position BIGINT NOT NULL,  -- Every event up to here is delivered, is in `memory`, or is not for it.
    memory TEXT NOT NULL DEFAULT '',  -- For people: what they have been told and are yet to be, as JSON.
    delivered BIGINT NOT NULL DEFAULT 0,
    fault TEXT NOT NULL DEFAULT '',
    failing_since BIGINT
);

-- How a DAG is doing, and what its file says of who cares. Any DAG that has failed has a row.
CREATE TABLE outlooks (
    dag TEXT PRIMARY KEY,
    labels TEXT NOT NULL DEFAULT '',
    notify TEXT NOT NULL DEFAULT '',
    failures BIGINT NOT NULL DEFAULT 0,  -- In a row.
    success_every BIGINT NOT NULL DEFAULT 0,
    counted_from BIGINT NOT NULL DEFAULT 0,  -- Its last success, or when that was first expected.
    overdue_at BIGINT,
    is_overdue BIGINT NOT NULL DEFAULT 0
);
CREATE INDEX outlooks_due ON outlooks (overdue_at) WHERE overdue_at IS NOT NULL;
CREATE INDEX outlooks_overdue ON outlooks (dag) WHERE is_overdue = 1;
CREATE INDEX outlooks_by_notify ON outlooks (notify, dag) WHERE notify <> '';

-- By the run's id, which a slot in a backlog has before it has a run.
CREATE TABLE deadlines (
    dag TEXT NOT NULL,
    run_id TEXT NOT NULL,
    kind TEXT NOT NULL,  -- start or finish
    since BIGINT NOT NULL,
    span BIGINT NOT NULL,
    due_at BIGINT NOT NULL,
    told BIGINT NOT NULL DEFAULT 0,
    PRIMARY KEY (dag, run_id, kind)
);
CREATE INDEX deadlines_due ON deadlines (due_at);

ALTER TABLE runs ADD COLUMN notify TEXT NOT NULL DEFAULT '';
ALTER TABLE runs ADD COLUMN late TEXT NOT NULL DEFAULT '';  -- The deadline that it missed last.

-- One row for each DAG whose completion a trigger waits for.
CREATE TABLE trigger_sources (
    dag TEXT NOT NULL,
    name TEXT NOT NULL,
    source TEXT NOT NULL,
    outcomes TEXT NOT NULL,
    position BIGINT NOT NULL,  -- Its events up to here have been counted.
    counted TEXT NOT NULL DEFAULT '',  -- The run that waits for the other sources', as JSON.
    PRIMARY KEY (dag, name, source)
);
CREATE INDEX trigger_sources_by_source ON trigger_sources (source);

CREATE TABLE watches (
    id {serial},
    dag TEXT NOT NULL,
    name TEXT NOT NULL,
    first_seen_at BIGINT NOT NULL,
    has_baseline BIGINT NOT NULL DEFAULT 0,
    fault TEXT NOT NULL DEFAULT '',
    UNIQUE (dag, name)
);

CREATE TABLE watched_files (
    watch BIGINT NOT NULL,
    digest TEXT NOT NULL,  -- Of its path, which may be too long for a key and need not be text.
    stamp TEXT NOT NULL,
    PRIMARY KEY (watch, digest)
);

-- As a slot does, each firing has one row and gets an answer.
CREATE TABLE firings (
    id {serial},
    dag TEXT NOT NULL,
    run_id TEXT NOT NULL,
    kind TEXT NOT NULL,
    cause TEXT NOT NULL,
    fired_at BIGINT NOT NULL,
    outcome TEXT NOT NULL,
    reason TEXT NOT NULL,
    detail TEXT NOT NULL,
    variables TEXT NOT NULL  -- As JSON, until it is decided.
);
CREATE UNIQUE INDEX firings_by_run ON firings (dag, run_id) WHERE outcome = 'pending';
CREATE INDEX firings_pending ON firings (dag, id) WHERE outcome = 'pending';
CREATE INDEX firings_by_dag ON firings (dag, id);
CREATE INDEX firings_by_time ON firings (fired_at);

CREATE TABLE webhooks (
    dag TEXT PRIMARY KEY,
    id TEXT NOT NULL,
    token_hash TEXT NOT NULL,
    token_prefix TEXT NOT NULL,
    enabled BIGINT NOT NULL,
    auth_mode TEXT NOT NULL,
    enforcement TEXT NOT NULL,
    hmac_secret TEXT NOT NULL,
    created_at BIGINT NOT NULL,
    updated_at BIGINT NOT NULL,
    created_by TEXT NOT NULL,
    last_used_at BIGINT
);
