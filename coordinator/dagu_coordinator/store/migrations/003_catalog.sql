-- What the active scheduler found in its DAG folder and base.yaml. One row, once a scheduler has run.
CREATE TABLE catalog (
    base_path TEXT NOT NULL,
    base TEXT NOT NULL,     -- The text of base.yaml, when it was last whole.
    troubles TEXT NOT NULL, -- As JSON.
    copies TEXT NOT NULL    -- The paths of files that were refused for another's name, as JSON.
);

CREATE INDEX dags_invalid ON dags (name) WHERE error <> '' AND gone_at IS NULL;
CREATE INDEX breakers_tripped ON breakers (dag) WHERE state <> 'closed';
