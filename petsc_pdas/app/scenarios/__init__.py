"""The built-in initial states, which ``-problem`` names."""
