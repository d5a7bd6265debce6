"""FORWARDER: import these from `rsmdp.model`."""

from rsmdp.model import Measures, listed_steps, map_distinct, measure_at, read_measures, read_models

__all__ = ["Measures", "listed_steps", "map_distinct", "measure_at", "read_measures", "read_models"]
