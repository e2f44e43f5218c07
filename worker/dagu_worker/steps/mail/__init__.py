"""Sending mail, for `mail.send` and for a run's own reports."""
