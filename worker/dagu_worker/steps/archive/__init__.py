"""`archive.*`: making, listing and extracting archives."""
