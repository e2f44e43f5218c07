"""The `redis.*` actions."""
