"""From DAG files and base.yaml to definitions."""
