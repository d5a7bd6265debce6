"""Families of textbook models, each at any size, for the search for cliffs.

A family is a function from a rough number of states to a model. The models of `EPISODIC` end, at a
goal; those of `CONTINUING` go on for ever.
"""

from experiments.benchmarks._textbook._continuing import (
    admission,
    battery,
    bus_engine,
    cash,
    fishery,
    forest,
    inventory,
    maintenance,
    reservoirs,
    tandem,
    three_queues,
    two_products,
)
from experiments.benchmarks._textbook._episodic import (
    cube,
    draining,
    epidemic,
    gambler,
    grid,
    lake,
    maze,
    pig,
    pursuit,
    racetrack,
    scattered_exits,
    stopping,
    terrain,
    windy_cliff,
)
from experiments.benchmarks._textbook._tabulating import Family

EPISODIC: tuple[Family, ...] = (
    grid,
    cube,
    lake,
    maze,
    racetrack,
    stopping,
    epidemic,
    draining,
    gambler,
    scattered_exits,
    windy_cliff,
    pursuit,
    pig,
    terrain,
)
CONTINUING: tuple[Family, ...] = (
    reservoirs,
    tandem,
    three_queues,
    inventory,
    two_products,
    maintenance,
    battery,
    fishery,
    forest,
    admission,
    bus_engine,
    cash,
)
