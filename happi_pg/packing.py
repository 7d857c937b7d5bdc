"""The packed form of an answer's derivations, which SQL builds and Python reads.

It is a run of 16-byte cells, each a big-endian (int8 id, float8 probability), so that SQL's own
`string_agg` can collect it. A negative probability makes a cell a mark instead of a fact:

    derivation := (ONE_OF? SAME_AS? fact | (NONE_OF | ANY_OF | TALLY DATA*) derivation* CLOSE | NETWORK ENDS)* END
    network := NETWORK ENDS* derivation* CLOSE

The id of ONE_OF names the block of alternatives that the fact is in, and that of SAME_AS the group of rows
that are one fact with it. A TALLY holds if aggregates over its derivations, each of which is a row, have
one outcome; the ids of its DATA are the bytes of JSON that say which. Other marks have the id 0.

In a derivation, NETWORK and ENDS hold if the network with that id has a path between two nodes, which
are the halves of the id of ENDS. The network itself is kept apart, and has the ends of each arc and then
a derivation for each. Its CLOSE has the id 1.

In place of derivations, SAMPLED alone gives the number of sampled worlds that have an answer.

On its way to a provenance value, a fact may follow the mark NAME, a four-byte length and that many
bytes of JSON that say which row it is.

Live views store this form, so it can be extended but not changed.
"""

import struct

CELL = struct.Struct(">qd")
END, NONE_OF, ANY_OF, CLOSE, NAME, ONE_OF, SAME_AS, TALLY, DATA, SAMPLED, NETWORK, ENDS = map(float, range(-1, -13, -1))
OPENINGS = (NONE_OF, ANY_OF, TALLY)
# Ids and labels have their table's slot in their first byte.
SLOT_SHIFT = 56


def mark(kind: float) -> bytes:
    return CELL.pack(0, kind)
