"""The stored form of a recorded quote."""

import json
import zlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from service.store.packing import pack, unpack

TEXT = '{"coefficient":0.95,"policy_id":"Zoë"}'
STORED = bytes.fromhex("58a4d0af313ac3c8fd96a6a8f9372afff06aa55a000b190da3")


@given(st.dictionaries(st.text(), st.text() | st.floats(allow_nan=False)))
def test_any_text_reads_back_exactly(document):
    text = json.dumps(document, ensure_ascii=False)
    assert unpack(pack(text)) == unpack(text.encode()) == unpack(text) == text


def test_what_has_been_stored_still_opens():
    """It fails if the dictionary is edited."""
    assert unpack(STORED) == TEXT


@pytest.mark.parametrize("damaged", [STORED[:-1], STORED[:-6] + b"x" + STORED[-5:]])
def test_a_damaged_quote_is_never_read_as_another(damaged):
    with pytest.raises(zlib.error):
        unpack(damaged)
