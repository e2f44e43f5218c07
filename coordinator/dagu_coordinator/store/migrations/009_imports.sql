-- Dagu's suspend flags that an import has applied, so that a second import does not undo a resume.
CREATE TABLE imported_suspensions (
    dag TEXT PRIMARY KEY,
    flagged_at BIGINT NOT NULL
);
