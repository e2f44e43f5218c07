"""Containers, through the Docker API. Only a step that needs the extra imports these modules."""
