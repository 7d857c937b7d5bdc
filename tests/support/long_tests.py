"""The tests that `./run test` leaves to `./run test -m long`. CI runs both.

They are further seeds and variants of tests that stay in the quick run, and the slowest tests of single features.
"""

import re

# By file, the starts of the tests' names.
LONG = {
    "client/test_cluster.py": ["test_an_ordinary_user_needs_no_rights"],
    "client/test_installing.py": ["test_a_core_schema_is_restored_then_taken_over"],
    "inference/test_upkeep.py": ["test_rounding_does_not_build_up"],
    "releases/test_reaching_the_present.py": [r"test_all_is_whole_and_still_maintained\[0.2.0-restore"],
    "server/dependence/test_sparql_worlds.py": [
        r"test_all_operators_and_their_traces\[client",
        "test_joins_by_every_route",
    ],
    "server/relational/test_possible_worlds.py": [
        r"test_random_queries\[server-(query-2|aggregated-0|join-0)",
        r"test_random_queries\[client-(query-0|aggregated-2|join-2)",
    ],
    "server/relational/test_views.py": [r"test_views_follow_random_writes_to_every_table\[(server-2|client-1)"],
    "server/test_faults.py": [r"test_nothing_committed_is_lost\[(ganak|backend, politely)"],
    "server/test_operators.py": [r"test_ad_hoc\[\w+-[12]-", r"test_live_views\[\w+-1[12]-"],
    "server/test_queries.py": [r"test_safe_plans_agree_with_possible_worlds\[client"],
    "server/test_reaching.py": [r"test_random_(paths|recursion)\[client"],
    "server/test_workload.py": [r"test_workload\[(ppi-triangles|nell-two-hop)"],
    "server/views/test_dumps.py": ["test_a_dump_without_some", "test_data_on_top", "test_stacked_views_survive"],
    "server/views/test_pg_upgrade.py": ["test_"],
    "server/views/test_random_writes.py": [r"test_views_follow_every_kind_of_write\[server-[23]"],
    "server/views/test_replication.py": ["test_a_subscriber_keeps"],
}


def is_long(node_id):
    path, _, name = node_id.removeprefix("tests/").partition("::")
    return any(re.match(start, name) for start in LONG.get(path, ()))
