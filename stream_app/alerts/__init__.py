"""The life of an alert: found by a rule, kept in the book, carried to each receiver."""
