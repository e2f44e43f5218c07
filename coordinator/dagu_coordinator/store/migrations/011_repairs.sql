-- Who asked for an attempt, and why.
ALTER TABLE attempts ADD COLUMN actor TEXT NOT NULL DEFAULT '';
ALTER TABLE attempts ADD COLUMN reason TEXT NOT NULL DEFAULT '';
-- The steps that it runs though they had succeeded, as JSON.
ALTER TABLE attempts ADD COLUMN again TEXT NOT NULL DEFAULT '';
-- It, and each child that it retries, takes the files as they are today.
ALTER TABLE attempts ADD COLUMN is_current BIGINT NOT NULL DEFAULT 0;

-- What an attempt ran, once a later one has given the run other inputs.
ALTER TABLE attempts ADD COLUMN past_definition TEXT;
ALTER TABLE attempts ADD COLUMN past_dependencies TEXT;
ALTER TABLE attempts ADD COLUMN past_params TEXT;
CREATE INDEX attempts_by_past_definition ON attempts (past_definition) WHERE past_definition IS NOT NULL;
