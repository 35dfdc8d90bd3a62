"""The Allen-Cahn flow."""
