-- Removed attempts whose logs and directories are still to be removed.
CREATE TABLE leftovers (
    attempt BIGINT PRIMARY KEY,
    dag TEXT NOT NULL,
    run_id TEXT NOT NULL,
    number BIGINT NOT NULL
);

-- When a local process's heartbeat was first found stale. A later heartbeat voids it.
ALTER TABLE workers ADD COLUMN doubted_at BIGINT NOT NULL DEFAULT 0;
