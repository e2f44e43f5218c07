"""What people can ask for. The CLI and the web layer are both thin callers of these."""
