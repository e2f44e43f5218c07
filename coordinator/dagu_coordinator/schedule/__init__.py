"""Deciding slots. Everything here is pure except `tick`, which commits the decisions."""
