"""The explicit formats of the model checkers PRISM and Storm.

Each reader (`_umb`, `_drn`, `_tra`) gives an `Explicit`, which holds all of a file's rewards and
labels. A `Question` chooses among them (`_question`, `_memory`), and the result is laid out as a
model's table (`_layout`, `_model`).
"""

from rsmdp.io.checkers._drn import is_drn, read_drn
from rsmdp.io.checkers._explicit import Explicit
from rsmdp.io.checkers._model import can_idle, model_of_explicit
from rsmdp.io.checkers._parts import transitions_beside
from rsmdp.io.checkers._question import Question
from rsmdp.io.checkers._tra import is_tra, read_tra
from rsmdp.io.checkers._umb import is_umb, read_umb
