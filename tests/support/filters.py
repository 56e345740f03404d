"""Random valid CQL2 text about the synthetic town."""

_GEOMETRIES = (
    "POINT(114.3005 30.5505)",
    "POINT Z (114.3 30.5 -2)",
    "LINESTRING(114.2 30.4, 114.4 30.6)",
    "POLYGON((114 30, 115 30, 115 31, 114 30), (114.5 30.1, 114.6 30.1, 114.6 30.2, 114.5 30.1))",
    "MULTIPOINT((114.3 30.55), (114.2 30.5))",
    "MULTIPOLYGON(((114 30, 115 30, 115 31, 114 30)))",
    "GEOMETRYCOLLECTION(POINT(1 2), MULTILINESTRING((114 30, 115 31), (0 0, 1 1)))",
    "BBOX(114.29, 30.54, 114.31, 30.56)",
)
_TIMES = (
    "bornTime",
    "DATE('2020-01-05')",
    "TIMESTAMP('2015-06-01T00:00:00Z')",
    "INTERVAL(bornTime, endTime)",
    "INTERVAL('2000-01-01', '..')",
)


def any_filter(dice, depth=3):
    if not depth or dice.random() < 0.25:
        return _predicate(dice)
    one, other = (any_filter(dice, depth - 1) for _side in "lr")
    forms = ["{} AND {}", "{} or {}", "NOT {} And {}", "({}) AND NOT ({})", "({} OR\n{})"]
    return dice.choice(forms).format(one, other)


def _predicate(dice):
    number, text, negation = (lambda: _number(dice, 2)), (lambda: _text(dice)), ["", "NOT "]
    match dice.randrange(9):
        case 0 | 1:
            return f"{number()} {dice.choice(['=', '<>', '!=', '<', '<=', '>', '>='])} {number()}"
        case 2:
            return f"{number()} {dice.choice(negation)}BETWEEN {number()} AND {number()}"
        case 3:
            listed = ", ".join(text() for _member in range(dice.randint(1, 3)))
            return f"{text()} {dice.choice(negation)}IN ({listed})"
        case 4:
            return f"{text()} {dice.choice(negation)}LIKE '%长安_\\%'"
        case 5:
            return f"{dice.choice([number, text])()} IS {dice.choice(negation)}NULL"
        case 6:
            relation = dice.choice(["S_INTERSECTS", "s_within", "ST_Touches", "INTERSECTS"])
            return f"{relation}(geom, {dice.choice(_GEOMETRIES)})"
        case 7:
            relation = dice.choice(["T_AFTER", "T_DURING", "t_disjoint"])
            return f"{relation}({dice.choice(_TIMES)}, {dice.choice(_TIMES)})"
    return dice.choice(["A_CONTAINS(tags, ('old'))", "A_OVERLAPS(('a', 'glass'), tags)", "TRUE"])


def _number(dice, depth):
    if not depth or dice.random() < 0.5:
        return dice.choice(["height", '"serial"', "-height", "0", "3", "-2", "30.5", "1e2", "2."])
    operator = dice.choice(["+", "-", "*", "/", "%", "^", "div"])
    one, other = (_number(dice, depth - 1) for _side in "lr")
    return dice.choice(["{} {} {}", "({} {} {})"]).format(one, operator, other)


def _text(dice):
    plain = dice.choice(["entityName", "classID", "'Chang''an Tower'", "''", "'长安街5号楼'"])
    return dice.choice(["{}", "{}", "CASEI({})", "ACCENTI(casei({}))"]).format(plain)
