"""Off-policy evaluation with IPS and confidence intervals. docs/evaluation.md has the methods."""
