-- The active scheduler's calendars, and the names that DAGs use and it lacks.
CREATE TABLE calendars (
    name TEXT PRIMARY KEY,
    digest TEXT NOT NULL,
    content TEXT NOT NULL,  -- Its days and times, as JSON.
    error TEXT NOT NULL
);

-- Apart from `entries`, since one can be suspended before a scheduler has seen it.
CREATE TABLE entry_pauses (
    dag TEXT NOT NULL,
    entry TEXT NOT NULL,
    suspended BIGINT NOT NULL,
    resumed_at BIGINT NOT NULL,
    forgo_until BIGINT NOT NULL,
    PRIMARY KEY (dag, entry)
);

ALTER TABLE entries ADD COLUMN due_at BIGINT;
