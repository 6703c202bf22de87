"""The recorded quote, and examples of what the quote routes answer."""

import datetime as dt
from typing import Any

from pydantic import Field

from core.rating.answers import PricedQuote


class RecordedQuote(PricedQuote):
    id: str
    portfolio: str
    created_at: dt.datetime
    created_by: str | None
    job_id: str | None = Field(description="The renewal that recorded it, if one did.")
    inputs: dict[str, Any] = Field(description="All that it was computed from, but for the model.")
