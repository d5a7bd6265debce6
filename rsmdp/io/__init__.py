"""Models and solutions in files."""

from rsmdp.io._read_csv import read_csv
from rsmdp.io._store import load, save
from rsmdp.io._write_csv import write_csv

__all__ = ["load", "read_csv", "save", "write_csv"]
