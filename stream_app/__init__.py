"""The slateblend service. Its interface is the command line, the topics and the Redis hash.

Every module in this package is private.
"""
