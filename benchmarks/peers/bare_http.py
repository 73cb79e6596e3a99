"""aiohttp's low-level server on uvloop, which only reads the body and returns a fixed reply."""

import asyncio
import sys

import uvloop
from aiohttp import web

from benchmarks.workload import POLICIES, request
from stream_app.serving.blender import blend_record

REPLY = blend_record(request(), POLICIES, "0").impression


async def answer(request: web.BaseRequest) -> web.Response:
    await request.read()
    return web.Response(body=REPLY, content_type="application/json")


async def main(port: int) -> None:
    loop = asyncio.get_running_loop()
    server = await loop.create_server(web.Server(answer, access_log=None), "127.0.0.1", port)
    await server.serve_forever()


uvloop.run(main(int(sys.argv[1])))
