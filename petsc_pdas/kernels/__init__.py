"""The compiled loops. They see one rank's arrays, and neither communicate nor decide anything."""
