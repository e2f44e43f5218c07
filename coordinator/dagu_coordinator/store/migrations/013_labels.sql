-- What each run is found by: its labels and their keys, as labels.py makes them.
CREATE TABLE run_labels (
    run BIGINT NOT NULL,
    label TEXT NOT NULL,
    dag TEXT NOT NULL
);

-- The quoted line breaks are what separates labels in `runs`.
INSERT INTO run_labels
WITH RECURSIVE split (run, dag, label, rest) AS (
    SELECT id, dag, substr(labels, 1, 0), substr(labels, 2) FROM runs WHERE length(labels) > 1
    UNION ALL
    SELECT run, dag, substr(rest, 1, {position}(rest, '
') - 1), substr(rest, {position}(rest, '
') + 1) FROM split WHERE {position}(rest, '
') > 0
), forms (is_key) AS (VALUES (0), (1))
SELECT DISTINCT run, lower(substr(
    CASE WHEN is_key = 1 THEN substr(label, 1, {position}(label || '=', '=') - 1) ELSE label END, 1, 300
) {ascii}), dag
FROM split CROSS JOIN forms WHERE label <> '';

CREATE UNIQUE INDEX run_labels_by_run ON run_labels (run, label);
CREATE INDEX run_labels_by_label ON run_labels (label, run);
CREATE INDEX run_labels_by_dag ON run_labels (label, dag, run);
