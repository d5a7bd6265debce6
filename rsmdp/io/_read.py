"""Read a model from a file of any format, which is recognised by its content."""

import io
import os
from collections.abc import Hashable, Iterable
from typing import IO

from rsmdp._core import ModelError
from rsmdp._files import FilePath
from rsmdp._labels import some
from rsmdp.io._labels import Start, typed_start
from rsmdp.io._other_texts import refuse_other_texts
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
from rsmdp.io._tar import open_tar
from rsmdp.io.arrays import (
    ModelArrays,
    arrays_of_matlab,
    arrays_of_npz,
    model_of_arrays,
    read_matlab,
)
from rsmdp.io.checkers import (
    Explicit,
    Question,
    is_drn,
    is_tra,
    is_umb,
    model_of_explicit,
    read_drn,
    read_tra,
    read_umb,
    transitions_beside,
)
from rsmdp.io.csv import MAX_CSV_BYTES, ColumnsArgument, HeldBytes, TableOptions, model_of_table
from rsmdp.io.stored import Archive, Refusal, is_stored, open_archive, read_stored
from rsmdp.model import AnyModel, Model

# The families of formats, as errors name them.
_CHECKERS = "PRISM, Storm, DRN and UMB files"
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
    """Read a model from CSV, PRISM's or Storm's explicit files, DRN, UMB, ``.npz`` or ``.mat``.

    The content decides, not the name, and the file may be compressed with gzip, bzip2 or xz. No
    code is run, and nothing is written. ``docs/files.md`` and ``docs/model-checkers.md`` describe
    each format and its limits.

    Args:
        path: A file name, or an open file. Beside a ``.tra`` file, those that share its stem are
            read too.
        reward: The name of a model checker's reward structure; by default its only one, unless
            there is a ``target``. A label pays 1 for each step, or unit of time, in which it
            holds. ``"time"`` always pays 1, unless the file has a reward of that name.
        target: A label, or several, whose states end the process. Without a ``reward``, arriving
            pays 1, so that `solve_total` gives the probability. A policy that never arrives is
            worth the rewards that it collects, where model checkers count it as infinite.
        minimize: The rewards, or the probability, are a cost.
        initial: The start, in place of the file's, as in `MDP.with_initial`.
        axes: The order of the axes of P, where its shape and its sums leave that open.
        costs: The names of further costs: a table's columns, or a model checker's rewards or
            labels. The total of a label's cost is the chance of reaching it. If it can be reached
            twice, the states get one more variable, which remembers the first visit.

    The other arguments are those of `read_csv`.

    Returns:
        An `MDP`; or a `TimedMDP`, for a continuous-time chain, a Markov automaton, or a table with
        rates or durations.

    Raises:
        ModelError: The file is damaged, ambiguous, too large, or holds another kind of model.
        OSError: The file cannot be read.

    Examples:
        A machine fails at rate 1 and is mended at rate 3, so it is up for 3/4 of the time.

        >>> import io, rsmdp
        >>> file = io.StringIO('''# Transitions (CTMC)
        ... 2 2
        ... 0 1 1
        ... 1 0 3
        ... # Labels
        ... 0="init" 1="up"
        ... 0: 0 1
        ... ''')
        >>> machine = rsmdp.read(file, reward="up")
        >>> print(f"{rsmdp.solve_average(machine).gain[0]:.6f}")
        0.750000
    """
    table = TableOptions.among(locals())
    question = Question(
        reward=reward,
        target=target,
        minimize=minimize,
        normalize=normalize,
        costs=costs,
        initial=initial,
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
                return self._from_tar(data)
            if kind == MATLAB:
                variables = read_matlab(data, expansion_limit(len(data), MAX_CSV_BYTES))
                return self._from_arrays(arrays_of_matlab(variables), is_matlab=True)

        text = HeldBytes(as_utf8(data, self._table.encoding))
        del data
        return self._from_text(text, path)

    def _from_tar(self, data: bytes) -> AnyModel:
        """Read a UMB file, or the one text in an archive, as which Storm compresses DRN."""
        archive = open_tar(data)
        if is_umb(archive):
            self._check_options(_CHECKERS, "a UMB file")
            return self._from_checker(read_umb(archive))
        if len(archive.members) != 1:
            raise ModelError(
                f"this tar archive is not a UMB model, since it has no index.json. It holds "
                f"{some(list(archive.members)) or 'no file'}. Unpack it first"
            )
        [member] = archive.members.values()
        if not archive.is_whole:
            raise ModelError("the tar archive has no end; it may be truncated")
        text = contents(io.BytesIO(member), MAX_CSV_BYTES)
        return self._from_text(HeldBytes(as_utf8(text, self._table.encoding)), None)

    def _from_text(self, text: HeldBytes, path: FilePath | None) -> AnyModel:
        if is_drn(text.data):
            self._check_options(_CHECKERS, "a DRN file")
            return self._from_checker(read_drn(text.data))
        # With columns=, rows of bare numbers are a table.
        if self._table.columns is None and is_tra(text.data):
            self._check_options(_CHECKERS, "a file of PRISM's or Storm's transitions")
            return self._from_checker(read_tra(text.data, path, self._table.encoding))
        if text.data and not text.data.isspace():  # An empty file is just that, whatever was asked.
            try:
                self._check_options(_TABLES, "read as CSV")
            except Refusal:
                refuse_other_texts(text.data)
                raise
        return model_of_table(text, self._table)

    def _from_checker(self, explicit: Explicit) -> AnyModel:
        return model_of_explicit(explicit, self._question)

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
        return model.with_initial(typed_start(initial, model.state_labels))
