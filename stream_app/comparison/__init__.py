"""`slateblend compare`: what each strategy would serve to a file of requests, and at what cost."""
