-- A run's `rank` is its priority negated, so that attempts start in the rising order of every column.
ALTER TABLE runs ADD COLUMN rank BIGINT NOT NULL DEFAULT 0;
ALTER TABLE runs ADD COLUMN concurrency_key TEXT NOT NULL DEFAULT '';
ALTER TABLE attempts ADD COLUMN rank BIGINT NOT NULL DEFAULT 0;
-- The key that a queued attempt waits for. Until it is emptied, the attempt is in no line.
ALTER TABLE attempts ADD COLUMN parked TEXT NOT NULL DEFAULT '';
-- When a waiting attempt can be continued. It has no `finished_at` until it is.
ALTER TABLE attempts ADD COLUMN wake_at BIGINT;

DROP INDEX attempts_queued;
CREATE INDEX attempts_queued ON attempts (priority, rank, id, queue, queue_limit, selector)
    WHERE state = 'queued';
DROP INDEX attempts_by_line;
CREATE INDEX attempts_by_line ON attempts (priority, queue, queue_limit, selector, needs, rank, id)
    WHERE state = 'queued' AND parked = '';
CREATE INDEX attempts_parked ON attempts (dag, parked, priority, rank, id)
    WHERE state = 'queued' AND parked <> '';
CREATE INDEX attempts_parked_by_selector ON attempts (selector) WHERE state = 'queued' AND parked <> '';
CREATE INDEX attempts_wake_due ON attempts (wake_at) WHERE wake_at IS NOT NULL AND priority <> 0;

DROP TABLE queue_lines;
CREATE TABLE queue_lines (
    priority BIGINT NOT NULL,
    queue TEXT NOT NULL,
    queue_limit BIGINT NOT NULL,
    selector TEXT NOT NULL,
    needs TEXT NOT NULL,
    rank BIGINT NOT NULL,
    head BIGINT NOT NULL,  -- No attempt of the line has a lower id. The dispatcher moves it up.
    PRIMARY KEY (priority, queue, queue_limit, selector, needs, rank)
);
CREATE INDEX queue_lines_in_order ON queue_lines (priority, rank, head);
INSERT INTO queue_lines SELECT priority, queue, queue_limit, selector, needs, 0, min(id) FROM attempts
    WHERE state = 'queued' GROUP BY priority, queue, queue_limit, selector, needs;

CREATE TABLE key_holders (
    dag TEXT NOT NULL,
    concurrency_key TEXT NOT NULL,
    run_id TEXT NOT NULL,
    PRIMARY KEY (dag, concurrency_key)
);

-- The pause and the cordons, as JSON. They are here because every dispatch reads this row.
ALTER TABLE lease ADD COLUMN maintenance TEXT NOT NULL DEFAULT '';

-- Pools and rate limits, as the active scheduler has them. A lock needs no row.
CREATE TABLE limits (
    resource TEXT PRIMARY KEY,
    size BIGINT NOT NULL,
    period BIGINT NOT NULL
);

CREATE TABLE claims (
    id {serial},
    attempt BIGINT NOT NULL,
    call BIGINT NOT NULL,
    step TEXT NOT NULL,
    needs TEXT NOT NULL,   -- Units by resource, as JSON.
    inside TEXT NOT NULL,  -- The claims of the steps that wait for this one, as JSON.
    asked_at BIGINT NOT NULL,
    granted_at BIGINT,
    released BIGINT NOT NULL,  -- The row stays until its attempt ends, so that a late call takes nothing.
    UNIQUE (attempt, call)
);
CREATE INDEX claims_live ON claims (id) WHERE released = 0;

CREATE TABLE rate_uses (
    resource TEXT NOT NULL,
    used_at BIGINT NOT NULL
);
CREATE INDEX rate_uses_by_time ON rate_uses (resource, used_at);

CREATE TABLE questions (
    id {serial},
    run BIGINT NOT NULL,
    step TEXT NOT NULL,
    asked_in BIGINT NOT NULL,
    asked_at BIGINT NOT NULL,
    due_at BIGINT,
    body {blob} NOT NULL,  -- This and the next are the protocol's Question and Answer.
    answer {blob},
    UNIQUE (run, step, asked_in)
);
CREATE INDEX questions_open ON questions (id) WHERE answer IS NULL;
CREATE INDEX questions_due ON questions (due_at) WHERE due_at IS NOT NULL;
