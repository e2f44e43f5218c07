"""Telling people and programs what has happened, and noticing what has not."""
