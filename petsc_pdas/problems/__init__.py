"""Scenarios, initial data and physical parameters."""
