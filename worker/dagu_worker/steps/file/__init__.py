"""`file.*`: files and folders on the worker."""
