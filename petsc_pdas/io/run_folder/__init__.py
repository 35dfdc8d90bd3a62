"""Run folders: writing them, reading them back and drawing them."""
