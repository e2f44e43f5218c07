"""The `s3.*` actions."""
