"""The controller behind `hold`, which compensates for requests with too few candidates."""
