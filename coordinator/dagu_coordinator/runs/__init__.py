"""A run's life apart from its attempts: frozen inputs, children, automatic retries and retention."""
