"""Off-policy estimates, and comparisons of live arms. docs/evaluation.md has the methods."""
