"""Folders as trees of blobs: finding their files, packing them, and laying them out again."""
