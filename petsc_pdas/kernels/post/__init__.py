"""The loops of ``post``: sharp interfaces, grains and pictures."""
