"""The least that FastAPI can do: the peer of a quote."""

from fastapi import FastAPI

app = FastAPI()


@app.get("/{rest:path}")
async def nothing() -> dict[str, str]:
    return {}
