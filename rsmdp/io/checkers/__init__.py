"""The explicit formats of the model checkers PRISM and Storm. Each reader gives an `Explicit`."""

from rsmdp.io.checkers._drn import is_drn, read_drn
from rsmdp.io.checkers._explicit import Explicit, Question, can_idle
from rsmdp.io.checkers._prism import is_prism, read_prism, transitions_beside
from rsmdp.io.checkers._umb import read_umb
