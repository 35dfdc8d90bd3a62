"""Readers of what users bring: initial data, tables and physical parameters. They run on rank 0."""
