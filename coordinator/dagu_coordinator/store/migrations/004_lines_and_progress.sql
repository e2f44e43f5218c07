-- Features of a worker, sorted and joined by commas.
ALTER TABLE runs ADD COLUMN needs TEXT NOT NULL DEFAULT '';
ALTER TABLE attempts ADD COLUMN needs TEXT NOT NULL DEFAULT '';
ALTER TABLE workers ADD COLUMN features TEXT NOT NULL DEFAULT '';

-- A line is the queued attempts that wait for the same things. If its first cannot start, none can.
CREATE TABLE queue_lines (
    priority BIGINT NOT NULL,
    queue TEXT NOT NULL,
    queue_limit BIGINT NOT NULL,
    selector TEXT NOT NULL,
    needs TEXT NOT NULL,
    head BIGINT NOT NULL,  -- No attempt of the line has a lower id. The dispatcher moves it up.
    PRIMARY KEY (priority, queue, queue_limit, selector, needs)
);
CREATE INDEX queue_lines_in_order ON queue_lines (priority, head);
INSERT INTO queue_lines SELECT priority, queue, queue_limit, selector, needs, min(id) FROM attempts
    WHERE state = 'queued' GROUP BY priority, queue, queue_limit, selector, needs;
CREATE INDEX attempts_by_line ON attempts (priority, queue, queue_limit, selector, needs, id)
    WHERE state = 'queued';

-- The parts of a running attempt's status that have changed since it was stored whole.
CREATE TABLE progress (
    attempt BIGINT NOT NULL,
    field BIGINT NOT NULL,
    position BIGINT NOT NULL,
    sequence BIGINT NOT NULL,
    data {blob} NOT NULL,
    PRIMARY KEY (attempt, field, position)
);

-- Pieces of a large message on its way in. Each may come through another coordinator.
CREATE {unlogged} TABLE uploads (
    digest TEXT NOT NULL,
    start BIGINT NOT NULL,
    stored_at BIGINT NOT NULL,
    data {blob} NOT NULL,
    PRIMARY KEY (digest, start)
);

ALTER TABLE runs ADD COLUMN stops_on_disconnect BIGINT NOT NULL DEFAULT 0;

-- 0 is a release that does not keep `queue_lines`, and may still be running during an upgrade.
ALTER TABLE schedulers ADD COLUMN keeps_lines BIGINT NOT NULL DEFAULT 0;

ALTER TABLE workers ADD COLUMN lease BIGINT NOT NULL DEFAULT 0;  -- What it was promised, in milliseconds.
ALTER TABLE workers ADD COLUMN supervisor TEXT NOT NULL DEFAULT '';  -- Shared by the processes of one worker.
ALTER TABLE workers ADD COLUMN process BIGINT NOT NULL DEFAULT 0;
-- Another has its id, and it is kept until its lease has run out.
ALTER TABLE workers ADD COLUMN replaced BIGINT NOT NULL DEFAULT 0;
DROP INDEX workers_by_id;
CREATE UNIQUE INDEX workers_by_id ON workers (worker_id, process) WHERE is_local = 0 AND replaced = 0;
