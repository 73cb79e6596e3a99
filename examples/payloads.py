"""From dead letters on standard input to the records that they hold, one a line.

The argument is the topic that the records came from. One that was cut short is only reported.
"""

import base64
import json
import sys

for line in sys.stdin:
    letter = json.loads(line)
    if letter["topic"] != sys.argv[1]:
        continue
    if letter["truncated"]:
        place = f"partition {letter['partition']}, offset {letter['offset']}"
        print(f"Read this one from {letter['topic']} itself: {place}", file=sys.stderr)
    else:
        payload = base64.b64decode(letter["payload_base64"])
        sys.stdout.buffer.write(b" ".join(payload.splitlines()) + b"\n")
