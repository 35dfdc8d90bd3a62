"""From stored results to Markdown tables."""
