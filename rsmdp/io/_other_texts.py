"""Name a text that is no table of outcomes, and say how to get a model out of it."""

import re

from rsmdp._core import ModelError

_HEAD_BYTES = 1 << 16
_PRISM = "a PRISM program. Export the built model: prism model.prism -exportmodel model.umb"
_JANI = "a JANI model. Export the built model: storm --jani model.jani --exportbuild model.umb"
_AS_TABLE = "as a table with the columns state, action, next_state, probability and reward"
_AS_ARRAYS = "Save P and R with save('model.mat', 'P', 'R', '-v7')"
_BY_READ = "which rsmdp.read takes"
_BESIDE = "Pass the .tra file of its transitions, which must share its name"
_HASH_REMARKS = rb"(?:\s*+#[^\r\n]*+)*+\s*+"
_FIRST_HASH_REMARKS = rb"(?:\s*+#[^\r\n]*+)*?\s*+"  # Up to any one of them.
_SLASH_REMARKS = rb"(?:\s*+//[^\r\n]*+)*+\s*+"
_CASSANDRA = _HASH_REMARKS + rb"(discount|values|states|actions|observations)[ \t]*:[^,\r\n]*[\r\n]"
_PRISM_TYPES = rb"(mdp|dtmc|ctmc|pomdp|pta|smg|ma|probabilistic|nondeterministic|stochastic)"
_LINE = rb"(?s:.*?)(?<![^\r\n])[ \t]*+"  # Up to the first word of any line.

# By the pattern that the text starts with. The first that fits counts.
_KINDS = {
    _FIRST_HASH_REMARKS + rb"# (Created by Octave|name: \w+\s+# type: )": (
        f"in Octave's text format. {_AS_ARRAYS}"
    ),
    rb"(?=" + _CASSANDRA + rb")" + _LINE + rb"observations[ \t]*:": (
        "a POMDP in Cassandra's format, and only fully observable models can be solved. For the "
        f"MDP beneath it, list its T: and R: lines {_AS_TABLE}"
    ),
    _CASSANDRA: f"an MDP in Cassandra's format. List its T: and R: lines {_AS_TABLE}",
    _SLASH_REMARKS + rb"@(type|value_type)": f"a DRN file, {_BY_READ}",
    _FIRST_HASH_REMARKS + rb"# *Transitions \(": (
        f"one of PRISM's explicit files, {_BY_READ} if it is whole"
    ),
    rb"\s*+(dtmc|ctmc|mdp|ma)\s++\d": f"in Storm's explicit format, {_BY_READ}",
    rb"\s*+(#DECLARATION|# *Labels\s|\d+=\"\w+\")": f"a model checker's file of labels. {_BESIDE}",
    rb"\s*+(# *States\s|\([\w, ]+\)\s+0:\()": f"PRISM's file of states. {_BESIDE}",
    rb"\s*+STATES \d+\s+TRANSITIONS": (
        "in MRMC's format. Replace its first two lines by dtmc or ctmc, and number its states from "
        "0, which makes it Storm's"
    ),
    _SLASH_REMARKS + _PRISM_TYPES + rb"\s++(//|const|formula|global|module|label|player)": _PRISM,
    _LINE + rb"module[ \t]++\w++\s++(//|\[|\w++[ \t]*+:|endmodule)": _PRISM,
    rb'\s*+\{(?s:.*?)"(jani-version|automata)"\s*:': _JANI,
    rb"(?:\s*+;[^\r\n]*+)*+\s*+\(define\s": (
        "a PDDL domain or problem. Write its rules as a function for MDP.from_function"
    ),
    _SLASH_REMARKS + rb"(domain|non-fluents|instance)\s+[\w-]+\s*\{": (
        "an RDDL model. Write its rules as a function for MDP.from_function"
    ),
    rb"\s*+(\{\s*+\"|\[\s*+[\[{])": (
        "JSON. Load it in Python and call MDP.from_arrays or MDP.from_outcomes"
    ),
    rb"(?i)\s*+<(\?xml|!doctype|html|pomdpx)": "XML or a web page. Save the model as a CSV table",
}


def refuse_other_texts(data: bytes) -> None:
    """Raise the error that names the kind of this UTF-8 text, if it is one that we know of."""
    head = data[:_HEAD_BYTES]
    for pattern, kind in _KINDS.items():
        if re.match(pattern, head):
            raise ModelError(f"this is not a table of outcomes; it is {kind}") from None
