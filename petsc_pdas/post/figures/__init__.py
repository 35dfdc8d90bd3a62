"""Matplotlib figures. Only this folder imports Matplotlib, and only when a figure is wanted."""
