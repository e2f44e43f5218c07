"""The REST API and the web UI: thin layers over `operations`."""
