"""Read input files in the encodings and layouts that people really save them in."""
