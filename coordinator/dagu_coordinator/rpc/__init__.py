"""The worker protocol over gRPC."""
