"""What the SQL steps are made of. Only `options` is loaded to validate a DAG, so it must stay light."""
