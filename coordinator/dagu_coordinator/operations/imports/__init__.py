"""Moving in: from a crontab, and from an installation of Dagu."""
