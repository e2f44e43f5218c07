-- A rename that the store has had. Its row stays until the scheduler has seen the folder after it.
CREATE TABLE renames (
    id {serial},
    old_name TEXT NOT NULL,
    new_name TEXT NOT NULL,
    old_path TEXT NOT NULL,
    new_path TEXT NOT NULL,
    is_on_disk BIGINT NOT NULL DEFAULT 0
);

-- The name that a renamed run was made under, from which its children's ids are derived.
ALTER TABLE runs ADD COLUMN first_dag TEXT NOT NULL DEFAULT '';
