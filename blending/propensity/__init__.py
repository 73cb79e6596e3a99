"""Exact propensities of multinomial and even blending. docs/propensities.md derives them."""
