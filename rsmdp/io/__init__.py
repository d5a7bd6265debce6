"""Models and solutions in files.

Each family of formats has a package: `stored` for rsmdp's own files, `csv`, `checkers` for those
of model checkers, and `arrays` for P and R. `read` chooses among them by a file's content.
"""

from rsmdp.io._cells import csv_line, unescape
from rsmdp.io._labels import find_label
from rsmdp.io._read import read
from rsmdp.io._reports import json_text, solution_json
from rsmdp.io.checkers import can_idle
from rsmdp.io.csv import COMMA, DOUBTFUL, EMPTY, OTHER, parse_number, read_csv, write_csv
from rsmdp.io.stored import load, save

__all__ = ["load", "read", "read_csv", "save", "write_csv"]
