-- One copy of a blob's bytes. No name is used twice, so removing one copy can never harm another.
CREATE TABLE blobs (
    name TEXT PRIMARY KEY,
    digest TEXT NOT NULL,
    size BIGINT NOT NULL,
    place TEXT NOT NULL,  -- An S3 URL, or empty for the store's own.
    state TEXT NOT NULL,  -- pending, stored or doomed
    check_at BIGINT       -- It is kept until then, and afterwards if something names it.
);
CREATE UNIQUE INDEX blobs_stored ON blobs (digest) WHERE state = 'stored';
CREATE INDEX blobs_due ON blobs (check_at) WHERE check_at IS NOT NULL;

-- The store's own place, on PostgreSQL.
CREATE TABLE blob_data (name TEXT PRIMARY KEY, data {blob} NOT NULL);

CREATE TABLE blob_totals (place TEXT PRIMARY KEY, blobs BIGINT NOT NULL, size BIGINT NOT NULL);

-- What a run names: the tree of its dependencies, and every blob of its artifacts, checkpoints and logs.
CREATE TABLE run_blobs (
    run BIGINT NOT NULL,
    digest TEXT NOT NULL,
    is_tree BIGINT NOT NULL,  -- It was checked, and lists only blobs that the run may read.
    PRIMARY KEY (run, digest)
);
CREATE INDEX run_blobs_by_digest ON run_blobs (digest);

-- What a tree of dependencies names, so that each run of it costs one row.
CREATE TABLE tree_blobs (tree TEXT NOT NULL, digest TEXT NOT NULL, PRIMARY KEY (tree, digest));
CREATE INDEX tree_blobs_by_digest ON tree_blobs (digest);

-- The tree that some patterns last gave in some folder, and what its files looked like then.
CREATE TABLE snapshots (source TEXT PRIMARY KEY, fingerprint TEXT NOT NULL, tree TEXT NOT NULL);
CREATE INDEX snapshots_by_tree ON snapshots (tree);

CREATE TABLE log_archives (
    attempt BIGINT PRIMARY KEY,
    tree TEXT NOT NULL,
    sizes TEXT NOT NULL  -- Of each log, as JSON, so that a page needs no blob to show them.
);

ALTER TABLE runs ADD COLUMN dependencies TEXT NOT NULL DEFAULT '';  -- A tree.
ALTER TABLE attempts ADD COLUMN has_artifacts BIGINT NOT NULL DEFAULT 0;  -- Known once it has finished.
