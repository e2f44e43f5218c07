"""Checking an installation. Nothing here writes, creates, upgrades or sends anything."""
