"""A state's grains as other programs' input. ``write.py`` chooses the format, and each other module writes some."""
