-- Values that outlive runs.
CREATE TABLE state (
    scope TEXT NOT NULL,
    namespace TEXT NOT NULL,
    name {blob} NOT NULL,
    version BIGINT NOT NULL,
    hash TEXT NOT NULL,
    created_at BIGINT NOT NULL,
    updated_at BIGINT NOT NULL,
    size BIGINT NOT NULL,
    value TEXT NOT NULL,  -- JSON.
    PRIMARY KEY (scope, namespace, name)
);

-- The answers to running attempts' writes, for a call that is repeated.
CREATE TABLE state_calls (
    attempt BIGINT NOT NULL,
    number BIGINT NOT NULL,
    reply {blob} NOT NULL,
    PRIMARY KEY (attempt, number)
);
