"""`template.render`."""
