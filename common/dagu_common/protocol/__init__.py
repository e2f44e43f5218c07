"""What the two sides agree on: states, statuses, the connection's interface, TLS and addresses."""
