"""`break_promise.py DEFECT ...` is today's command with a change that would break a release."""

import sys

from blending.randomness import RequestRandom
from stream_app.cli.main import main
from stream_app.store.tallies import batch

match sys.argv.pop(1):
    case "other-random-numbers":
        uniforms = RequestRandom.uniforms
        RequestRandom.uniforms = lambda random, count: uniforms(random, count + 1)[1:]
    case "other-request-keys":
        request_key = batch.request_key
        batch.request_key = lambda request_id: request_key(request_id + "!")
main()
