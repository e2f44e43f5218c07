"""`jq.filter`."""
