"""Models and solutions in files."""

from rsmdp._files import FilePath, atomic_write, check_writable
from rsmdp.io._cells import csv_line, unescape
from rsmdp.io._explicit import can_idle
from rsmdp.io._labels import find_label
from rsmdp.io._numbers import COMMA, DOUBTFUL, EMPTY, OTHER, parse_number
from rsmdp.io._read import read
from rsmdp.io._read_csv import read_csv
from rsmdp.io._reports import json_text, solution_json
from rsmdp.io._store import load, save
from rsmdp.io._write_csv import write_csv

__all__ = ["load", "read", "read_csv", "save", "write_csv"]
