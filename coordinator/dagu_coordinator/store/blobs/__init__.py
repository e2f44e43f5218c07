"""The blob store: bytes by their SHA-256, in a folder, in PostgreSQL or in S3."""
