"""Compresses the JSON of recorded quotes, which would otherwise outgrow the history many times over.

A quote is too short to compress well alone, so deflate starts from a dictionary of the words that quotes use.
Each stored value has a checksum of that dictionary, and one of its text. Releases 1 and 2 stored plain JSON,
which is left so.

>>> unpack(pack('{"coefficient":0.95}')), unpack(b'{"coefficient":0.95}')
('{"coefficient":0.95}', '{"coefficient":0.95}')
"""

import zlib
from typing import Any

import sqlalchemy as sa

# A stored format: with one byte changed, no recorded quote could be read. New words need a second dictionary.
_WORDS = (
    b'"prior_rate":"posterior_rate":"trend":"claim_types":{"claims_by_type":{"prior_cost":"cost_coefficient":'
    b'"pure_premium_coefficient":"expected_cost":"cost_history":{"mean_residual":"severe_share":"amount":'
    b'"others":{"members":"others_then":[[["group":"group_coefficient":"standing":{"previous":"replayed":'
    b'"billed_coefficient":"billed_level":"scale_version":"accident_id":"unmatched":[{"moment":"settled":'
    b'"severity":"refer"},{"step":"bounds","coefficient":{"step":"balance","coefficient":"named":true,'
    b'{"step":"scale","coefficient":"level":"1.00","path":[{"periods":["2024-01-01"],"exposure":1.0,'
    b'"at_fault":0,"shared_fault":0,"not_at_fault":0,"level_before":"0.95","level":"0.90","coefficient":0.9,'
    b'"explanation":"A claim-free year: 0.95 \xc3\x97 0.95 = 0.9025, cut down to 0.90."},{"periods":["20'
    b'{"format":3,"periods":[{"period":"2023-01-01","exposure":1.0,"claims":0,"factors":{"'
    b'"},"end":"2023-12-31","base_premium":"claim_details":[{"claim_id":"","date":"2025-","type":"","cost":'
    b',"fault_share":1.0,"reported":"2025-","waived":false}],"claim_details":[],"term_end":"2025-12-31",'
    b'"cancelled":false,"external":false}],"schedule":[[1,null]],"period":"2026-01-01","as_of":"2025-12-31",'
    b'"look_back":false,"exposure":1.0}'
    b',"previous_coefficient":0.,"warnings":"previous_coefficient_replayed: The term before has no '
    b'`billed_coefficient`, so its renewals were replayed under this model.","error":null,"refer":false,'
    b'"quote_id":"0{"coefficient":0.,"unbounded_coefficient":0.,"credibility":0.,"standard_error":0.'
    b',"policy_id":"","model_version":1,"period":"20","posterior_standard_deviation":0.,"interval":[0.0'
    b'],"prior_frequency":0.,"posterior_frequency":0.,"history":[{"claims":0,"expected_claims":0.'
    b',"weight":0.0,"contribution":-0.0,"period":"2025-01-01","exposure":1.0},{"claims":1,"expected_claims":'
    b'}],"steps":[{"step":"credibility","coefficient":0.},{"step":"change_limits","coefficient":0.'
    b'}],"previous_coefficient":0.,"claims_left_out":[{"claim_id":"","period":"20","claims":1,"reason":'
    b'"not_at_fault"}"excluded_type"}"after_cutoff"}"claims_left_out":[],"refer":false,"warnings":[{"code":'
    b'"previous_coefficient_replayed","message":"The term before has no `billed_coefficient`, so its '
    b'renewals were replayed under this model.","severity":"note"}],"exposure":1.0,"predicted_claims":0.'
    b',"base_premium":null,"premium":null,"next_renewal":[{"claims":0,"coefficient":0.,"period":"20"},'
    b'{"claims":1,"coefficient":1.,"period":"20"},{"claims":2,"coefficient":1.'
)
# A small window and table, since setting them up is much of the work on so short a text.
_PRIMED = zlib.compressobj(wbits=13, memLevel=5, zdict=_WORDS)


def pack(text: str) -> bytes:
    """The stored form of a JSON text."""
    packer = _PRIMED.copy()
    return packer.compress(text.encode()) + packer.flush()


def unpack(stored: bytes | str) -> str:
    """The JSON text of a stored value, of any release."""
    if isinstance(stored, str):
        return stored
    if stored.startswith(b"{"):
        return stored.decode()
    unpacker = zlib.decompressobj(zdict=_WORDS)
    text = unpacker.decompress(stored)
    if not unpacker.eof:
        raise zlib.error("a recorded quote is cut short")
    return text.decode()


class Packed(sa.TypeDecorator[str]):
    """A column that takes and gives a JSON object's text, and stores it packed."""

    impl = sa.LargeBinary
    cache_ok = True

    def load_dialect_impl(self, dialect: sa.Dialect) -> sa.types.TypeEngine[Any]:
        # SQLite keeps bytes in a column of text, which spares an upgrade a copy of the table.
        return dialect.type_descriptor(sa.Text() if dialect.name == "sqlite" else sa.LargeBinary())

    def process_bind_param(self, value: str | None, dialect: sa.Dialect) -> bytes | None:
        return None if value is None else pack(value)

    def process_result_value(self, value: Any, dialect: sa.Dialect) -> str | None:
        return None if value is None else unpack(value)
