"""Read a model from a file of any format, which is recognised by its content."""

import io
import os
import re
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import IO, Any

from rsmdp._core import ModelError
from rsmdp.io import _read_csv
from rsmdp.io._archive import Archive, Refusal, expansion_limit, opened
from rsmdp.io._arrays import model_of_arrays, take_arrays
from rsmdp.io._drn import is_drn, read_drn
from rsmdp.io._explicit import Explicit, Question
from rsmdp.io._labels import find_label
from rsmdp.io._matlab import read_matlab
from rsmdp.io._prism import is_prism, read_prism, transitions_beside
from rsmdp.io._source import (
    MATLAB,
    TAR,
    ZIP,
    Source,
    as_utf8,
    binary_kind,
    contents,
    is_stream,
    naming,
)
from rsmdp.io._store import read_stored
from rsmdp.io._umb import read_umb
from rsmdp.model import MDP, AnyModel, Model

_EXPORT = "Have PRISM or Storm export it as explicit files, DRN or UMB"
_OTHER_TEXTS = {
    rb"(?:\s*+#[^\n]*+)*+\s*+(discount|values|states) *:[^,\n]*\n"
    rb"(?s:.*)\nobservations *:": "a POMDP",
    rb"(?:\s*+//[^\n]*+)*+\s*+(mdp|dtmc|ctmc|pomdp|pta|smg|ma)\s"
    rb"(?s:.*)\bmodule\b": f"a PRISM program. {_EXPORT}",
    rb'\s*+\{(?s:.*)"jani-version"': f"a JANI model. {_EXPORT}",
    rb"(mdp|dtmc)\s++\d+ \d+ ": "in Storm's own explicit format. Export it as DRN",
}
_HEAD_BYTES = 1 << 16
# Which formats take each option.
_CHECKERS, _TABLES, _ARRAYS = "PRISM, DRN and UMB files", "CSV files", "files of arrays P and R"
_OWNERS = {
    "reward": _CHECKERS,
    "target": _CHECKERS,
    "axes": _ARRAYS,
    **dict.fromkeys(("columns", "rewards", "idoutcome", "decimal", "duration"), _TABLES),
}


def read(
    path: Source,
    *,
    reward: str | None = None,
    target: str | Iterable[str] | None = None,
    minimize: bool = False,
    initial: Any = None,
    normalize: bool = False,
    axes: str | None = None,
    columns: Mapping[str, str | int] | Sequence[str | None] | None = None,
    rewards: Source | None = None,
    idoutcome: Hashable | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    duration: str | int | None = None,
    costs: Iterable[str] | None = None,
) -> AnyModel:
    """Read a model from CSV, PRISM's explicit files, DRN, UMB, ``.npz`` or ``.mat``.

    The content decides, not the name, and the file may be compressed with gzip, bzip2 or xz. No
    code is run, and nothing is written. ``docs/files.md`` describes each format and its limits.

    Args:
        path: A file name, or an open file. For PRISM, the ``.tra`` file; those beside it that
            share its stem are read too.
        reward: The name of a model checker's reward structure. If there is just one and no
            ``target``, that one.
        target: A label, or several, whose states end the process. Without a ``reward``, arriving
            pays 1, so that `solve_total` gives the probability. A policy that never arrives is
            worth the rewards that it collects, where model checkers count it as infinite.
        minimize: The rewards, or the probability, are a cost.
        initial: The start, in place of the file's, as in `MDP.with_initial`.
        axes: The order of the axes of P, where its shape and its sums leave that open.
        costs: The names of further costs: a table's columns, or a model checker's rewards.

    The other arguments are those of `read_csv`.

    Raises:
        ModelError: The file is damaged, ambiguous, too large, or holds another kind of model.
    """
    table = _read_csv.TableOptions.among(locals())
    path = path if is_stream(path) else transitions_beside(path)
    with naming(path):
        return _Reader(table, Question(reward, target, minimize, normalize, costs), axes).read(path)


class _Reader:
    def __init__(self, table: _read_csv.TableOptions, question: Question, axes: str | None) -> None:
        self._table, self._question, self._axes = table, question, axes

    def read(self, path: Any) -> AnyModel:
        if not is_stream(path) and os.path.isfile(path):
            with open(path, "rb") as file:  # A stored model may be too large to hold twice.
                if binary_kind(file.peek(8)) == ZIP:
                    return self._from_npz(file)
        held = [contents(path, _read_csv.MAX_CSV_BYTES, (ZIP, TAR, MATLAB))]
        if (kind := binary_kind(held[0])) == ZIP:
            return self._from_npz(io.BytesIO(held[0]))
        if kind == TAR:
            return self._from_checker("a UMB file", lambda: read_umb(held[0]))
        if kind == MATLAB:
            variables = read_matlab(held[0], expansion_limit(len(held[0]), _read_csv.MAX_CSV_BYTES))
            return self._from_arrays(take_arrays(variables, variables.get), is_matlab=True)
        encoding = self._table.encoding
        held = [as_utf8(held[0], encoding)]
        if is_drn(held[0]):
            return self._from_checker("a DRN file", lambda: read_drn(held[0]))
        if self._table.columns is None and is_prism(held[0]):
            name = None if is_stream(path) else path
            return self._from_checker("a PRISM file", lambda: read_prism(held[0], name, encoding))
        for pattern, kind in _OTHER_TEXTS.items():
            if self._table.columns is None and re.match(pattern, held[0][:_HEAD_BYTES]):
                raise ModelError(f"this is not a model that can be read; it is {kind}")
        if held[0] and not held[0].isspace():  # An empty file is just that, whatever was asked.
            self._check_options(_TABLES, "read as CSV")
        return _read_csv.model_of_table(held, self._table)

    def _check_options(self, owner: str | None, kind: str) -> None:
        given = vars(self._table) | self._question._asdict() | {"axes": self._axes}
        for name, formats in _OWNERS.items():
            if given[name] is not None and formats != owner:
                raise Refusal(f"{name}= is for {formats}, but this is {kind}")

    def _from_checker(self, kind: str, parse: Callable[[], Explicit]) -> MDP:
        self._check_options(_CHECKERS, kind)
        return self._started(parse().model(self._question))

    def _from_npz(self, file: IO[bytes]) -> AnyModel:
        with opened(file) as archive:
            if "format" in archive and "format_version" in archive:
                self._check_options(None, "an .npz file that rsmdp stored")
                if not isinstance(mdp := read_stored(archive), Model):
                    raise Refusal(
                        "it holds a solution, not a model; read it in Python with rsmdp.load"
                    )
                if self._question.minimize and not mdp.minimize:
                    raise Refusal("minimize=True was given, but the stored model has rewards")
                return self._started(mdp)
            arrays = take_arrays(archive, lambda name: _plain_array(archive, name))
        return self._from_arrays(arrays, is_matlab=False)

    def _from_arrays(self, arrays: dict[str, Any], is_matlab: bool) -> MDP:
        self._check_options(_ARRAYS, "a file of arrays")
        question = self._question
        return self._started(
            model_of_arrays(arrays, is_matlab, self._axes, question.minimize, question.normalize)
        )

    def _started(self, mdp: Any) -> Any:
        if (initial := self._table.initial) is None:
            return mdp
        if isinstance(initial, str) and (at := find_label(initial, mdp.state_labels)) is not None:
            initial = {mdp.state_labels[at]: 1.0}
        return mdp.with_initial(initial)


def _plain_array(archive: Archive, name: str) -> Any:
    try:
        return archive.array(name, "biuf")
    except ValueError as error:
        if "its type is object" not in str(error):
            raise
        raise Refusal(
            f"{name} holds Python objects as a pickle, which is never read. Save it as one array "
            "of numbers"
        ) from None
