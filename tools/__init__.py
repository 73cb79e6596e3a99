"""Tools for those who work on slateblend. They are not part of the installed package."""
