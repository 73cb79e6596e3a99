"""Anytime-valid tests of exposure against a budget. docs/drift.md has the method."""
