"""Read a model from a file of any format, which is recognised by its content."""

import io
import os
import re
from collections.abc import Hashable, Iterable
from typing import IO

from rsmdp._core import ModelError
from rsmdp._files import FilePath
from rsmdp.io._labels import Start, find_label
from rsmdp.io._source import (
    MATLAB,
    TAR,
    ZIP,
    Source,
    as_utf8,
    binary_kind,
    contents,
    expansion_limit,
    naming,
    path_of,
)
from rsmdp.io.arrays import ModelArrays, arrays_of_npz, model_of_arrays, read_matlab, take_arrays
from rsmdp.io.checkers import (
    Explicit,
    Question,
    is_drn,
    is_prism,
    read_drn,
    read_prism,
    read_umb,
    transitions_beside,
)
from rsmdp.io.csv import MAX_CSV_BYTES, ColumnsArgument, HeldBytes, TableOptions, model_of_table
from rsmdp.io.stored import Archive, Refusal, is_stored, open_archive, read_stored
from rsmdp.model import AnyModel, Model

_EXPORT = "Have PRISM or Storm export it as explicit files, DRN or UMB"
# Texts that are taken for a model but cannot be read, by the pattern that they start with.
_OTHER_TEXTS = {
    rb"(?:\s*+#[^\n]*+)*+\s*+(discount|values|states) *:[^,\n]*\n"
    rb"(?s:.*)\nobservations *:": "a POMDP",
    rb"(?:\s*+//[^\n]*+)*+\s*+(mdp|dtmc|ctmc|pomdp|pta|smg|ma)\s"
    rb"(?s:.*)\bmodule\b": f"a PRISM program. {_EXPORT}",
    rb'\s*+\{(?s:.*)"jani-version"': f"a JANI model. {_EXPORT}",
    rb"(mdp|dtmc)\s++\d+ \d+ ": "in Storm's own explicit format. Export it as DRN",
}
_HEAD_BYTES = 1 << 16
# The families of formats, as errors name them.
_CHECKERS = "PRISM, DRN and UMB files"
_TABLES = "CSV files"
_ARRAYS = "files of arrays P and R"


def read(
    path: Source,
    *,
    reward: str | None = None,
    target: str | Iterable[str] | None = None,
    minimize: bool = False,
    initial: Start | None = None,
    normalize: bool = False,
    axes: str | None = None,
    columns: ColumnsArgument | None = None,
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
    table = TableOptions.among(locals())
    question = Question(
        reward=reward, target=target, minimize=minimize, normalize=normalize, costs=costs
    )
    name = path_of(path)
    if name is not None:
        path = transitions_beside(name)
    with naming(path):
        return _Reader(table, question, axes).read(path)


class _Reader:
    """Recognises the format of a file, and hands its reader the options that it takes."""

    def __init__(self, table: TableOptions, question: Question, axes: str | None) -> None:
        self._table = table
        self._question = question
        self._axes = axes

    def read(self, source: Source) -> AnyModel:
        path = path_of(source)
        if path is not None and os.path.isfile(path):
            with open(path, "rb") as file:  # A stored model may be too large to hold twice.
                if binary_kind(file.peek(8)) == ZIP:
                    return self._from_npz(file)

        data = contents(source, MAX_CSV_BYTES, (ZIP, TAR, MATLAB))
        if isinstance(data, bytes):
            kind = binary_kind(data)
            if kind == ZIP:
                return self._from_npz(io.BytesIO(data))
            if kind == TAR:
                self._check_options(_CHECKERS, "a UMB file")
                return self._from_checker(read_umb(data))
            if kind == MATLAB:
                variables = read_matlab(data, expansion_limit(len(data), MAX_CSV_BYTES))
                return self._from_arrays(take_arrays(variables, variables.get), is_matlab=True)

        text = HeldBytes(as_utf8(data, self._table.encoding))
        del data
        return self._from_text(text, path)

    def _from_text(self, text: HeldBytes, path: FilePath | None) -> AnyModel:
        if is_drn(text.data):
            self._check_options(_CHECKERS, "a DRN file")
            return self._from_checker(read_drn(text.data))
        if self._table.columns is None:  # With columns=, rows of bare numbers are a table.
            if is_prism(text.data):
                self._check_options(_CHECKERS, "a PRISM file")
                return self._from_checker(read_prism(text.data, path, self._table.encoding))
            _refuse_other_texts(text.data[:_HEAD_BYTES])
        if text.data and not text.data.isspace():  # An empty file is just that, whatever was asked.
            self._check_options(_TABLES, "read as CSV")
        return model_of_table(text, self._table)

    def _from_checker(self, explicit: Explicit) -> AnyModel:
        return self._with_start(explicit.model(self._question))

    def _from_npz(self, file: IO[bytes]) -> AnyModel:
        with open_archive(file) as archive:
            if is_stored(archive):
                return self._from_stored(archive)
            arrays = arrays_of_npz(archive)
        return self._from_arrays(arrays, is_matlab=False)

    def _from_stored(self, archive: Archive) -> AnyModel:
        self._check_options(None, "an .npz file that rsmdp stored")
        stored = read_stored(archive)
        if not isinstance(stored, Model):
            raise Refusal("it holds a solution, not a model; read it in Python with rsmdp.load")
        if self._question.minimize and not stored.minimize:
            raise Refusal("minimize=True was given, but the stored model has rewards")
        return self._with_start(stored)

    def _from_arrays(self, arrays: ModelArrays, is_matlab: bool) -> AnyModel:
        self._check_options(_ARRAYS, "a file of arrays")
        mdp = model_of_arrays(
            arrays,
            is_matlab=is_matlab,
            axes=self._axes,
            minimize=self._question.minimize,
            normalize=self._question.normalize,
        )
        return self._with_start(mdp)

    def _check_options(self, family: str | None, description: str) -> None:
        """Refuse an option that belongs to another family of formats than this file's."""
        options = (
            ("reward", self._question.reward, _CHECKERS),
            ("target", self._question.target, _CHECKERS),
            ("axes", self._axes, _ARRAYS),
            ("columns", self._table.columns, _TABLES),
            ("rewards", self._table.rewards, _TABLES),
            ("idoutcome", self._table.idoutcome, _TABLES),
            ("decimal", self._table.decimal, _TABLES),
            ("duration", self._table.duration, _TABLES),
        )
        for name, value, owner in options:
            if value is not None and owner != family:
                raise Refusal(f"{name}= is for {owner}, but this is {description}")

    def _with_start(self, model: AnyModel) -> AnyModel:
        """Apply the option ``initial``, in which a label may have been typed as text."""
        initial = self._table.initial
        if initial is None:
            return model
        if isinstance(initial, str):
            place = find_label(initial, model.state_labels)
            if place is not None:
                initial = {model.state_labels[place]: 1.0}
        return model.with_initial(initial)


def _refuse_other_texts(head: bytes) -> None:
    for pattern, kind in _OTHER_TEXTS.items():
        if re.match(pattern, head):
            raise ModelError(f"this is not a model that can be read; it is {kind}")
