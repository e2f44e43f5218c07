"""Talking to coordinators, and keeping status and logs until they are acknowledged."""
