"""All that passes between ranks."""
