"""The whole system on embedded servers."""
