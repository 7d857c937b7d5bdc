"""Random queries over the tables of sql_worlds. Every column that they show is an integer."""

import itertools
import random
import re

from tests.support.sql_worlds import TABLES


class SqlMaker:
    def __init__(self, seed):
        self.rng = random.Random(seed)
        # How many more SELECTs of this query may have aggregates.
        self.aggregating = 0
        self.numbers = itertools.count(1)
        self.named = []

    def chance(self, share):
        return self.rng.random() < share

    def query(self):
        self.named, prefix = [], ""
        if self.chance(0.2):
            prefix = f"WITH w (a, b) AS ({self.body([], 1, 2)}) "
            self.named = ["w", "w"]
        return prefix + self.body([], 2, self.rng.randint(1, 2))

    def aggregated(self):
        """Aggregates anywhere: outermost, in FROM, under EXISTS or a set operation, and as a subquery's value."""
        if self.chance(0.35):
            return self.by_group()
        self.named, self.aggregating = [], self.rng.choice([1, 1, 2])
        sql = self.body([], self.rng.choice([1, 1, 2]), self.rng.randint(1, 2))
        self.aggregating = 0
        return sql if re.search(r"(count|sum|min|max|avg)\((DISTINCT )?[x*].*FROM [rst] ", sql) else self.aggregated()

    def grouped(self):
        """The keys k1… and the aggregates of one SELECT, and the rest of it."""
        self.named = []
        text, columns = self.source([], 1)
        text += f" WHERE {self.test(columns, 1)}" * self.chance(0.4)
        keys = self.rng.sample(columns, self.rng.choice([0, 1, 1, 2]))
        text += f" GROUP BY {', '.join(keys)}" * bool(keys)
        return keys, [self.aggregate(columns) for _ in range(self.rng.randint(1, 2))], f"FROM {text}"

    def by_group(self):
        """Each answer is about one group."""
        keys, (shown, *tested), rest = self.grouped()
        outputs = "".join(f"{key} AS k{n}, " for n, key in enumerate(keys))
        return f"SELECT {outputs}(2 * {shown})::int AS a {rest}" + "".join(
            f" HAVING {self.compared(x)}" for x in tested
        )

    def aggregate(self, columns):
        name = self.rng.choice(["count", "count", "sum", "sum", "min", "max", "avg"])
        value = self.rng.choice(columns) + self.rng.choice(["", "", "", " - 2"])
        argument = "*" if name == "count" and self.chance(0.5) else "DISTINCT " * self.chance(0.25) + value
        return f"{name}({argument})" + f" FILTER (WHERE {self.test(columns, 0)})" * self.chance(0.2)

    def compared(self, value):
        number, operator = self.rng.randint(0, 4), self.rng.choice(["=", "<>", "<", ">=", ">="])
        return self.rng.choice(
            [*[f"{value} {operator} {number}"] * 3, f"{number} {operator} {value}", f"{value} IS NULL"]
        )

    def _with_aggregates(self, rest, columns, width):
        keys = self.rng.sample(columns, self.rng.choice([0, 1, 1, 2]))
        is_filtered = self.chance(0.5)
        values = [
            self.rng.choice(keys) if keys and self.chance(0.4) else f"(2 * {self.aggregate(columns)})::int"
            for _ in range(width)
        ]
        return (
            f"SELECT {', '.join(f'{value} AS {name}' for value, name in zip(values, 'ab', strict=False))} {rest}"
            + f" GROUP BY {', '.join(keys)}" * bool(keys)
            + f" HAVING {self.compared(self.aggregate(columns))}" * is_filtered
        )

    def join(self):
        """Plain joins along keys and values, which safe plans take apart."""
        items = [self.table(self.rng.choice("rrssttkn")) for _ in range(self.rng.randint(1, 4))]
        groups = [columns for _, columns in items]
        tests = [
            f"{self.rng.choice(groups[n])} = {self.rng.choice(self.rng.choice(groups[:n]))}"
            for n in range(1, len(groups))
        ]
        columns = list(itertools.chain(*groups))
        tests += [self.test(columns, self.rng.choice([0, 0, 1])) for _ in range(self.rng.choice([0, 0, 1]))]
        shown = [self.value(columns, 0) for _ in range(self.rng.randint(0, 2))]
        outputs = ", ".join(f"{value} AS o{n}" for n, value in enumerate(shown))
        return f"SELECT {outputs} FROM {', '.join(text for text, _ in items)} WHERE {' AND '.join(tests) or 'true'}"

    def body(self, outer, depth, width):
        if depth and self.chance(0.2):
            operands = [self.select(outer, depth - 1, width) for _ in range(self.rng.choice([2, 2, 3]))]
            operators = ["UNION", "UNION ALL", "INTERSECT", "EXCEPT", "EXCEPT"]
            return operands[0] + "".join(f" {self.rng.choice(operators)} {operand}" for operand in operands[1:])
        return self.select(outer, depth, width)

    def select(self, outer, depth, width):
        has_aggregates = self.aggregating and self.chance(0.5)
        self.aggregating -= has_aggregates
        text, columns = self.source(outer, depth)
        if depth and self.chance(0.15):
            more, others = self.item(outer, columns, depth - 1)
            text, columns = f"{text}, {more}", columns + others
        tests = [f"{self.rng.choice(columns)} = {self.rng.choice(outer)}"] if outer and self.chance(0.7) else []
        tests += [self.test(columns + outer, depth)] if self.chance(0.6) else []
        rest = f"FROM {text}" + f" WHERE {' AND '.join(tests)}" * bool(tests)
        if has_aggregates:
            return self._with_aggregates(rest, columns, width)
        values = [self.value(columns, depth) for _ in range(width)]
        outputs = ", ".join(f"{value} AS {name}" for value, name in zip(values, "ab", strict=False))
        is_grouped = self.chance(0.15) and all(value in columns for value in values)
        return (
            f"SELECT {'DISTINCT ' * self.chance(0.15)}{outputs} {rest}" + f" GROUP BY {', '.join(values)}" * is_grouped
        )

    def table(self, name):
        alias = f"x{next(self.numbers)}"
        names = ["a", "b"] if name == "w" else [*TABLES[name][2], *["id"] * (name in "rtk")]
        return f"{name} {alias}", [f"{alias}.{column}" for column in names]

    def item(self, outer, earlier, depth):
        alias, draw = f"x{next(self.numbers)}", self.rng.random()
        columns = [f"{alias}.a", f"{alias}.b"]
        if depth and draw < 0.25:
            seen = outer + earlier * self.chance(0.5)
            return f"{'LATERAL ' * (seen != outer)}({self.body(seen, depth - 1, 2)}) {alias}", columns
        if 0.25 <= draw < 0.37:
            start = self.rng.choice([*earlier, "2"])
            certain = [
                f"(VALUES (1, 2), (NULL, 1), (2, 2)) {alias} (a, b)",
                f"generate_series({start}, 3) WITH ORDINALITY {alias} (a, b)",
                f"(SELECT a, count(*) AS b FROM n GROUP BY 1) {alias}",
                f"LATERAL (SELECT a, rank() OVER (ORDER BY id) AS b"
                f" FROM k WHERE c >= {start} ORDER BY id LIMIT 2) {alias}",
            ]
            return self.rng.choice(certain), columns
        return self.table(self.rng.choice([*"rrssttkn", *self.named]))

    def source(self, outer, depth):
        text, columns = self.item(outer, [], depth)
        for count in range(self.rng.choice([0, 0, 1, 1, 2][: 3 + depth])):
            kind = self.rng.choice(["", "", "LEFT", "LEFT", "RIGHT", "FULL"])
            if depth == 2 and self.chance(0.15):
                more, others = self.source(outer, 0)
                more = f"({more})" if " JOIN " in more else more
            else:
                more, others = self.item(outer, columns if kind in ("", "LEFT") else [], max(0, depth - 1))
            shared = sorted({c.split(".")[-1] for c in columns} & {c.split(".")[-1] for c in others})
            if shared and not count and " JOIN " not in more and self.chance(0.3):
                name = self.rng.choice(shared)
                is_natural = self.chance(0.3) and not (text[:2] == more[:2] and text[0] in "rst")
                link = f"NATURAL {kind} JOIN {more}" if is_natural else f"{kind} JOIN {more} USING ({name})"
                # Later joins would make the merged column's name ambiguous.
                return f"{text} {link}", columns + others + [name] * (depth == 0 and not outer)
            on = f"{self.rng.choice(columns)} = {self.rng.choice(others)}"
            if kind != "FULL" and self.chance(0.3):
                on += f" {self.rng.choice(['AND', 'OR'])} {self.test(columns + others, max(0, depth - 1))}"
            text, columns = f"{text} {kind} JOIN {more} ON {on}", columns + others
        return text, columns

    def value(self, columns, depth):
        first, second = self.rng.choice(columns), self.rng.choice(columns)
        if depth == 2 and self.chance(0.12):
            return f"({self.subquery_test(columns, 1)})::int"
        computed = [
            f"coalesce({first}, 0)",
            f"{first} + {second}",
            f"{first} % 2",
            f"(SELECT max(a) FROM n WHERE b = {first})",
        ]
        return first if self.chance(0.75) else self.rng.choice([*computed, "NULL::int"])

    def test(self, columns, depth):
        first, second, draw = self.rng.choice(columns), self.rng.choice(columns), self.rng.random()
        if depth and draw < 0.55:
            return self.subquery_test(columns, depth)
        if depth and draw < 0.8:
            left, right = self.test(columns, depth), self.test(columns, depth - 1)
            return self.rng.choice([f"({left} OR {right})", f"NOT ({left} AND {right})", f"({left}) IS NOT TRUE"])
        return self.rng.choice(
            [
                f"{first} IS NULL",
                f"{first} <> {second}",
                f"{first} = 1",
                f"{first} BETWEEN 1 AND {second}",
                f"{first} < 3",
            ]
        )

    def subquery_test(self, columns, depth):
        if self.aggregating and self.chance(0.5):
            self.aggregating -= 1
            text, own = self.source([], 0)
            link = f" WHERE {self.rng.choice(own)} = {self.rng.choice(columns)}" * self.chance(0.7)
            return self.compared(f"(SELECT {self.aggregate(own)} FROM {text}{link})")
        first, second, negation = self.rng.choice(columns), self.rng.choice(columns), "NOT " * self.chance(0.5)
        seen = columns * self.chance(0.6)
        kind = self.rng.choice(["exists", "exists", "in", "row", "quantified"])
        inner = self.body(seen, depth - 1, 2 if kind == "row" else 1)
        quantified = f"{self.rng.choice(['=', '<>', '<', '>='])} {self.rng.choice(['ANY', 'ALL'])}"
        return {
            "exists": f"{negation}EXISTS ({inner})",
            "in": f"{first} {negation}IN ({inner})",
            "row": f"({first}, {second}) {negation}IN ({inner})",
            "quantified": f"{negation}{first} + 0 {quantified} ({inner})",
        }[kind]
