"""The spool's one error, in a module that is quick to import."""


class SpoolFull(Exception):
    """The record cannot be logged, and SLATEBLEND_SPOOL_WHEN_FULL is `refuse`."""
