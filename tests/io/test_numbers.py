"""The conversion of plain numbers must give exactly the floats that Python's `float` does."""

import itertools
import random
from decimal import Decimal, localcontext

import numpy as np
import pytest

from rsmdp.io.csv._numbers import OTHER, parse_number
from rsmdp.io.csv._scan import _floats


def convert(cells):
    stops = np.cumsum([len(cell) for cell in cells])
    starts = np.append(0, stops[:-1])
    return _floats(np.frombuffer("".join(cells).encode(), np.uint8), starts, stops)


def test_random_decimals_are_correctly_rounded():
    rng = random.Random(0)
    cells = [
        f"{rng.randrange(10 ** rng.randint(1, 25))}e{rng.randint(-245, 240)}" for _ in range(50_000)
    ]
    cells += [form % rng.gauss() for form in ("%r", "%.18e", "%.30f") for _ in range(10_000)]
    values, styles = convert(cells)
    done = styles != OTHER
    assert done.mean() > 0.99
    assert (values == np.array(list(map(float, cells))))[done].all()


def test_decimals_at_and_near_a_tie():
    rng, cells = random.Random(1), ["9007199254740993", "9007199254740995", "1e23", "8.41e21"]
    with localcontext(prec=200):
        for _ in range(4000):
            low = rng.uniform(1, 2) * 2.0 ** rng.randint(-70, 70)
            tie = (Decimal(low) + Decimal(np.nextafter(low, np.inf))) / 2
            cells += [f"{tie:.{digits}e}" for digits in (16, 17, 18, 19, 25, 150)]
    values, styles = convert(cells)
    assert (values == np.array(list(map(float, cells))))[styles != OTHER].all()


def test_the_compiled_and_the_general_reading_agree_on_every_short_text():
    cells = ["".join(each) for n in range(1, 6) for each in itertools.product("01.,-+e%", repeat=n)]
    values, styles = convert(cells)
    for k in np.flatnonzero(styles != OTHER):
        assert parse_number(cells[k]) == (values[k], styles[k]), cells[k]


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("1/3", 1 / 3),
        ("-2 / 8", -0.25),
        ("7 %", 0.07),
        ("33,3%", 0.333),
        ("1.234.567,5", 1234567.5),
        ("1'234.5", 1234.5),
        ("０.５", 0.5),
        ("5e-324", 5e-324),
        ("1e00000002%", 1),
        ("-$5", -5),
        ("(5 €)", -5),
    ],
)
def test_other_spellings(cell, value):
    assert parse_number(cell)[0] == value


@pytest.mark.parametrize("cell", ["1 1/2", "1½", "10²", "1,23,4", "1.2.3", "1$5", "(-5)", "$", "."])
def test_doubtful_spellings_are_refused(cell):
    assert parse_number(cell)[1] == OTHER
