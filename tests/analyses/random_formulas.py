"""Seeded formulas that are valid R. Run as a script, it prints them for fixtures/formulas.R."""

import random

NUMBERS = ["x", "z", "t", "k"]
FACTORS = ["g", "h", "flag"]
# Every function that R and pmi both know, with its arguments in each form that both take.
TRANSFORMS = [
    *(f"{name}(t)" for name in ("log", "log2", "log10", "log1p", "sqrt", "exp", "sin", "cos")),
    *(f"{name}(x > 0)" for name in ("exp", "sqrt", "abs", "log1p", "sin", "scale", "factor")),
    *(
        "abs(x)",
        "floor(x)",
        "round(x)",
        "round(x, 1)",
        "round(50 * x, -1)",
        "log(t, 3)",
        "log(t, base = 3)",
    ),
    *("scale(x)", "scale(x, center = FALSE)", "scale(x, scale = FALSE)", "scale(x, 2, 3)"),
    *("poly(x)", "poly(x, 3)", "poly(x, degree = 2)", "poly(x, 2, raw = TRUE)"),
    *("bs(x)", "bs(x, 5)", "bs(x, df = 6)", "bs(x, df = 3, degree = 1)", "bs(x, degree = 2)"),
    *("factor(k)", "as.factor(k)", "C(g)", "C(g, contr.sum)", "C(g, contr.helmert)"),
    *("C(g, contr.poly)", "C(g, contr.SAS)", "C(g, contr.treatment)", "I(g)", "I(flag):x"),
    *("I(x / max(x))", "I(x - min(x))", "I(x / sum(t))", "I(2^-t)", "I(-t^2)", "I(t^2^0.5)"),
    *("ifelse(k, x, z)", "ifelse(x > 0, 'u', 'v')", "ifelse(x > 0, TRUE, z > 0):t", "I(x > 1e-1)"),
]


def number(rng, depth):
    if depth == 0:
        return rng.choice([*NUMBERS, *NUMBERS, "flag", "2", "0.5"])
    first, second = (number(rng, rng.randrange(depth)) for _ in range(2))
    test, other = (condition(rng, depth - 1) for _ in range(2))
    return rng.choice(
        [
            f"{first} {rng.choice('+-*')} {second}",
            f"({first} {rng.choice('+-')} {second})",
            f"({test}) {rng.choice('+-*')} {first}",
            f"({test}) {rng.choice('+-*')} ({other})",
            f"-({test}) * {first}",
            f"-{rng.choice(NUMBERS)}^2",
            f"{first} / t",
            f"abs({first} - z)",
            f"ifelse({test}, {first}, {second})",
        ]
    )


def condition(rng, depth):
    if depth == 0:
        compared = f"{rng.choice('xz')} {rng.choice(['<', '>', '<=', '>='])} {rng.choice('01')}"
        return rng.choice([compared, compared, "g == 'a'", "h != 'u'", "k == 2", "flag", "k"])
    first, second = (condition(rng, rng.randrange(depth)) for _ in range(2))
    sign = rng.choice("&|")
    return rng.choice(
        [
            f"{first} {sign} {second}",
            f"({first}) {sign} {second}",
            f"{first} {sign} ({second})",
            f"({first} {sign} {second}) == flag",
            f"!{first}",
            f"!({first}) {sign} {second}",
            f"{number(rng, depth - 1)} > {rng.choice(NUMBERS)} + 0.25",
        ]
    )


def terms(rng, depth):
    if depth == 0:
        return rng.choice([*NUMBERS[:3], *FACTORS] * 3 + ["I(x > 0)", "log(t)", "0", "1"])
    first, second = (terms(rng, rng.randrange(depth)) for _ in range(2))
    sign = rng.choice([" + ", " + ", " + ", " - ", ":", " * ", " * ", " / "])
    joined = first + sign + second
    return rng.choice([joined] * 5 + [f"({joined})"] * 3 + [f"({joined})^2", f"({joined} - 1)"])


def formulas():
    """Return the right-hand sides by kind."""
    rng = random.Random(1)
    kinds = {
        "transforms": TRANSFORMS,
        "conditions": [f"I({condition(rng, 3)})" for _ in range(150)],
        "arithmetic": [f"I({number(rng, 3)})" for _ in range(150)],
        "terms": [terms(rng, 4) for _ in range(400)],
    }
    return {kind: list(dict.fromkeys(found)) for kind, found in kinds.items()}


if __name__ == "__main__":
    for found in formulas().values():
        print(*found, sep="\n")
