"""The one transactional store. The SQL is written once; only the two drivers differ."""
