"""A FastAPI page server that blends in its own process.

Run it with `uvicorn examples.page_server:app`, or with several processes under gunicorn.
"""

import uuid
from contextlib import asynccontextmanager
from typing import Annotated

from fastapi import FastAPI, Header, HTTPException

from stream_app.client import Blender, InvalidRecord

blender = Blender()


@asynccontextmanager
async def lifespan(_: FastAPI):
    async with blender:
        yield


app = FastAPI(lifespan=lifespan)


def ranked_candidates(user_id: str) -> list[dict]:
    """Your retrieval and ranking go here."""
    return [
        {"item_id": f"{content_type}-{rank}", "content_type": content_type, "score": best - rank}
        for content_type, best in (("music", 100), ("podcast", 50))
        for rank in range(20)
    ]


@app.get("/home/{user_id}")
async def home(user_id: str, traceparent: Annotated[str | None, Header()] = None) -> dict:
    record = {
        "request_id": str(uuid.uuid4()),
        "surface": "home",
        "user_id": user_id,
        "candidates": ranked_candidates(user_id),
    }
    impression = blender.blend(record, traceparent=traceparent)
    items = [item["item_id"] for item in impression["items"]]
    return {"request_id": impression["request_id"], "items": items}


@app.post("/clicks/{request_id}/{item_id}", status_code=202)
async def click(request_id: str, item_id: str) -> None:
    try:
        blender.engage({"request_id": request_id, "item_id": item_id, "action": "click"})
    except InvalidRecord as error:
        raise HTTPException(400, error.detail) from None
