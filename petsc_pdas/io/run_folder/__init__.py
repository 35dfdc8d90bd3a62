"""The run folder, whose format docs/results.md describes: writing it so that nothing is lost, and reading it back."""
