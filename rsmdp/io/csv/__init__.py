"""Models as CSV, with one outcome in each row.

Reading finds the header (`_header`), cuts the rows into cells (`_scan`), turns the cells into
numbers and labels (`_numbers`, `_columns`), checks them (`_checks`) and builds the model (`_read`).
"""

from rsmdp.io.csv._numbers import COMMA, DOUBTFUL, EMPTY, OTHER, parse_number
from rsmdp.io.csv._options import MAX_CSV_BYTES, ColumnsArgument, HeldBytes, TableOptions
from rsmdp.io.csv._read import model_of_table, read_csv
from rsmdp.io.csv._write import write_csv
