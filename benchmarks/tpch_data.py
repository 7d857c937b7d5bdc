"""TPC-H's tables with seeded probabilities, and its queries without their aggregates."""

from __future__ import annotations

import subprocess
import sys
from pathlib import Path

from benchmarks.harness import Connection

# Each table's key, and its columns.
TABLES = {
    "region": ("r_regionkey", "r_regionkey int, r_name char(25), r_comment varchar(152)"),
    "nation": ("n_nationkey", "n_nationkey int, n_name char(25), n_regionkey int, n_comment varchar(152)"),
    "part": (
        "p_partkey",
        """p_partkey int, p_name varchar(55), p_mfgr char(25), p_brand char(10), p_type varchar(25), p_size int,
           p_container char(10), p_retailprice numeric(15, 2), p_comment varchar(23)""",
    ),
    "supplier": (
        "s_suppkey",
        """s_suppkey int, s_name char(25), s_address varchar(40), s_nationkey int, s_phone char(15),
           s_acctbal numeric(15, 2), s_comment varchar(101)""",
    ),
    "partsupp": (
        "ps_partkey, ps_suppkey",
        "ps_partkey int, ps_suppkey int, ps_availqty int, ps_supplycost numeric(15, 2), ps_comment varchar(199)",
    ),
    "customer": (
        "c_custkey",
        """c_custkey int, c_name varchar(25), c_address varchar(40), c_nationkey int, c_phone char(15),
           c_acctbal numeric(15, 2), c_mktsegment char(10), c_comment varchar(117)""",
    ),
    "orders": (
        "o_orderkey",
        """o_orderkey int, o_custkey int, o_orderstatus char(1), o_totalprice numeric(15, 2), o_orderdate date,
           o_orderpriority char(15), o_clerk char(15), o_shippriority int, o_comment varchar(79)""",
    ),
    "lineitem": (
        "l_orderkey, l_linenumber",
        """l_orderkey int, l_partkey int, l_suppkey int, l_linenumber int, l_quantity numeric(15, 2),
           l_extendedprice numeric(15, 2), l_discount numeric(15, 2), l_tax numeric(15, 2), l_returnflag char(1),
           l_linestatus char(1), l_shipdate date, l_commitdate date, l_receiptdate date, l_shipinstruct char(25),
           l_shipmode char(10), l_comment varchar(44)""",
    ),
}
UNCERTAIN = [name for name in TABLES if name not in ("region", "nation")]
_FOREIGN_KEYS = ["orders (o_custkey)", "lineitem (l_partkey, l_suppkey)", "lineitem (l_suppkey)"]

# The columns that each groups by, and the rest of it, with the specification's validation parameters.
QUERIES = {
    1: ("l_returnflag, l_linestatus", "FROM lineitem WHERE l_shipdate <= date '1998-12-01' - 90"),
    3: (
        "l_orderkey, o_orderdate, o_shippriority",
        """FROM customer, orders, lineitem
           WHERE c_mktsegment = 'BUILDING' AND c_custkey = o_custkey AND l_orderkey = o_orderkey
             AND o_orderdate < date '1995-03-15' AND l_shipdate > date '1995-03-15'""",
    ),
    4: (
        "o_orderpriority",
        """FROM orders WHERE o_orderdate >= date '1993-07-01' AND o_orderdate < date '1993-10-01'
           AND EXISTS (SELECT FROM lineitem WHERE l_orderkey = o_orderkey AND l_commitdate < l_receiptdate)""",
    ),
    5: (
        "n_name",
        """FROM customer, orders, lineitem, supplier, nation, region
           WHERE c_custkey = o_custkey AND l_orderkey = o_orderkey AND l_suppkey = s_suppkey
             AND c_nationkey = s_nationkey AND s_nationkey = n_nationkey AND n_regionkey = r_regionkey
             AND r_name = 'ASIA' AND o_orderdate >= date '1994-01-01' AND o_orderdate < date '1995-01-01'""",
    ),
    7: (
        "n1.n_name AS supp_nation, n2.n_name AS cust_nation, extract(year FROM l_shipdate) AS l_year",
        """FROM supplier, lineitem, orders, customer, nation n1, nation n2
           WHERE s_suppkey = l_suppkey AND o_orderkey = l_orderkey AND c_custkey = o_custkey
             AND s_nationkey = n1.n_nationkey AND c_nationkey = n2.n_nationkey
             AND (n1.n_name = 'FRANCE' AND n2.n_name = 'GERMANY' OR n1.n_name = 'GERMANY' AND n2.n_name = 'FRANCE')
             AND l_shipdate BETWEEN date '1995-01-01' AND date '1996-12-31'""",
    ),
    9: (
        "n_name AS nation, extract(year FROM o_orderdate) AS o_year",
        """FROM part, supplier, lineitem, partsupp, orders, nation
           WHERE s_suppkey = l_suppkey AND ps_suppkey = l_suppkey AND ps_partkey = l_partkey AND p_partkey = l_partkey
             AND o_orderkey = l_orderkey AND s_nationkey = n_nationkey AND p_name LIKE '%green%'""",
    ),
    10: (
        "c_custkey, c_name, c_acctbal, n_name, c_address, c_phone, c_comment",
        """FROM customer, orders, lineitem, nation
           WHERE c_custkey = o_custkey AND l_orderkey = o_orderkey AND c_nationkey = n_nationkey
             AND o_orderdate >= date '1993-10-01' AND o_orderdate < date '1994-01-01' AND l_returnflag = 'R'""",
    ),
    12: (
        "l_shipmode",
        """FROM orders, lineitem
           WHERE o_orderkey = l_orderkey AND l_shipmode IN ('MAIL', 'SHIP')
             AND l_commitdate < l_receiptdate AND l_shipdate < l_commitdate
             AND l_receiptdate >= date '1994-01-01' AND l_receiptdate < date '1995-01-01'""",
    ),
    # Whether there is an order stands for how many there are, so that the outer join still matters.
    13: (
        "c_custkey, o_orderkey IS NOT NULL AS has_orders",
        "FROM customer LEFT JOIN orders ON c_custkey = o_custkey AND o_comment NOT LIKE '%special%requests%'",
    ),
    16: (
        "p_brand, p_type, p_size",
        """FROM partsupp, part
           WHERE p_partkey = ps_partkey AND p_brand <> 'Brand#45' AND p_type NOT LIKE 'MEDIUM POLISHED%'
             AND p_size IN (49, 14, 23, 45, 19, 3, 36, 9)
             AND ps_suppkey NOT IN (SELECT s_suppkey FROM supplier WHERE s_comment LIKE '%Customer%Complaints%')""",
    ),
    19: (
        "true AS is_sold",
        """FROM lineitem, part
           WHERE p_partkey = l_partkey AND l_shipmode IN ('AIR', 'AIR REG') AND l_shipinstruct = 'DELIVER IN PERSON'
             AND (p_brand = 'Brand#12' AND p_container IN ('SM CASE', 'SM BOX', 'SM PACK', 'SM PKG')
                    AND l_quantity BETWEEN 1 AND 11 AND p_size BETWEEN 1 AND 5
               OR p_brand = 'Brand#23' AND p_container IN ('MED BAG', 'MED BOX', 'MED PKG', 'MED PACK')
                    AND l_quantity BETWEEN 10 AND 20 AND p_size BETWEEN 1 AND 10
               OR p_brand = 'Brand#34' AND p_container IN ('LG CASE', 'LG BOX', 'LG PACK', 'LG PKG')
                    AND l_quantity BETWEEN 20 AND 30 AND p_size BETWEEN 1 AND 15)""",
    ),
    21: (
        "s_name",
        """FROM supplier, lineitem l1, orders, nation
           WHERE s_suppkey = l1.l_suppkey AND o_orderkey = l1.l_orderkey AND o_orderstatus = 'F'
             AND l1.l_receiptdate > l1.l_commitdate AND s_nationkey = n_nationkey AND n_name = 'SAUDI ARABIA'
             AND EXISTS (SELECT FROM lineitem l2 WHERE l2.l_orderkey = l1.l_orderkey AND l2.l_suppkey <> l1.l_suppkey)
             AND NOT EXISTS (SELECT FROM lineitem l3 WHERE l3.l_orderkey = l1.l_orderkey
                             AND l3.l_suppkey <> l1.l_suppkey AND l3.l_receiptdate > l3.l_commitdate)""",
    ),
    # 5,000 stands for the average positive balance.
    22: (
        "substring(c_phone FROM 1 FOR 2) AS cntrycode",
        """FROM customer
           WHERE substring(c_phone FROM 1 FOR 2) IN ('13', '31', '23', '29', '30', '18', '17') AND c_acctbal > 5000
             AND NOT EXISTS (SELECT FROM orders WHERE o_custkey = c_custkey)""",
    ),
}

_REVENUE = "l_extendedprice * (1 - l_discount)"
_URGENT = "o_orderpriority IN ('1-URGENT', '2-HIGH')"


def _grouped(number: int, aggregates: str) -> str:
    columns, rest = QUERIES[number]
    return f"SELECT {columns}, {aggregates} {rest} GROUP BY {columns}"


# With the counts and sums that the specification gives them. The first is always called `total`.
SUMS = {
    1: _grouped(
        1,
        f"""sum(l_quantity) AS total, sum(l_extendedprice) AS price, sum({_REVENUE}) AS revenue,
            sum({_REVENUE} * (1 + l_tax)) AS charge, count(*)""",
    ),
    3: _grouped(3, f"sum({_REVENUE}) AS total"),
    5: _grouped(5, f"sum({_REVENUE}) AS total"),
    6: """SELECT sum(l_extendedprice * l_discount) AS total FROM lineitem
          WHERE l_shipdate >= date '1994-01-01' AND l_shipdate < date '1995-01-01'
            AND l_discount BETWEEN 0.05 AND 0.07 AND l_quantity < 24""",
    10: _grouped(10, f"sum({_REVENUE}) AS total"),
    12: _grouped(
        12, f"sum(CASE WHEN {_URGENT} THEN 1 ELSE 0 END) AS total, sum(CASE WHEN {_URGENT} THEN 0 ELSE 1 END) AS low"
    ),
    14: f"""SELECT sum({_REVENUE}) AS total, sum(CASE WHEN p_type LIKE 'PROMO%' THEN {_REVENUE} ELSE 0 END) AS promoted
            FROM lineitem, part
            WHERE l_partkey = p_partkey AND l_shipdate >= date '1995-09-01' AND l_shipdate < date '1995-10-01'""",
}


def load(connection: Connection, scale: float) -> None:
    """Into the current schema. `prob` is uniform in (0, 1], and `small_prob` is a hundredth of it."""
    connection.execute("SELECT setseed(0.12)")
    for name, (key, columns) in TABLES.items():
        probs = ", prob float8 DEFAULT 1 - random(), small_prob float8 GENERATED ALWAYS AS (prob / 100) STORED"
        with connection.transaction():
            connection.execute(f"CREATE TABLE {name} ({columns}{probs * (name in UNCERTAIN)})")
            _copy(connection, name, scale)
        connection.execute(f"ALTER TABLE {name} ADD PRIMARY KEY ({key})")
    for columns in _FOREIGN_KEYS:
        connection.execute(f"CREATE INDEX ON {columns}")
    connection.execute(f"VACUUM ANALYZE {', '.join(TABLES)}")


def _copy(connection: Connection, name: str, scale: float) -> None:
    command = [Path(sys.executable).with_name("tpchgen-cli"), "csv", f"-s{scale}", f"-T{name}", "--stdout"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as generator, connection.cursor() as cursor:
        header = generator.stdout.readline().decode()
        with cursor.copy(f"COPY {name} ({header}) FROM STDIN (FORMAT csv, FREEZE)") as copy:
            while block := generator.stdout.read(1 << 20):
                copy.write(block)
    if generator.returncode:
        raise subprocess.CalledProcessError(generator.returncode, command)
