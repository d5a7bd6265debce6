"""One small model in each format that `read` takes.

From state 0, "safe" costs 3 and reaches the goal. "risky" costs 1, and reaches the goal with
probability 1/2, a trap with 1/4, and else stays. The trap is free.
"""

import gzip
import io
import json
import tarfile

import numpy as np
import scipy.io
from scipy import sparse

DRN = """// A remark
@type: MDP
@parameters

@reward_models
time fuel
@nr_states
3
@nr_choices
4
@model
state 0 [1, 0] init
	action safe [2, 0]
		1 : 1
	action risky [0, 7]
		0 : 1/4
		1 : 0.5
		2 : 0.25
state 1 [5, 0] goal
	action 0 [0, 0]
		1 : 1
state 2 "a trap"
	action __NOLABEL__
		2 : 1
"""
PRISM = {
    "m.tra": "3 4 6\n0 0 1 1 safe\n0 1 0 .25 risky\n0 1 1 0.5 risky\n0 1 2 0.25 risky\n1 0 1 1\n2 "
    "0 2 1\n",
    "m.lab": '0="init" 1="goal" 2="a trap"\n0: 0\n1: 1\n2: 2\n',
    "m.sta": "(x,ok)\n0:(0,true)\n1:(1,true)\n2:(-1,false)\n",
    "m1.srew": '# Reward structure "time"\n3 2\n0 1\n1 5\n',
    "m1.trew": "3 4 1\n0 0 1 2\n",
    "m2.trew": '# Reward structure "fuel"\n3 4 3\n0 1 0 7\n0 1 1 7\n0 1 2 7\n',
}
P = np.array([[[0, 1, 0], [0, 1, 0], [0, 0, 1]], [[0.25, 0.5, 0.25], [0, 1, 0], [0, 0, 1]]])
R = np.array([[-3.0, -1], [0, 0], [0, 0]])


def umb(changed_members=None, **system):
    """A member that is changed to None is left out."""
    double, flag = {"size": 64, "type": "double"}, {"applies-to": ["states"]}
    variables = [
        {"name": "x", "offset": -1, "type": {"size": 2, "type": "uint"}},
        {"name": "ok", "type": {"type": "bool"}},
        {"padding": 5},
    ]
    index = {
        "format-version": 1,
        "transition-system": {
            "time": "discrete",
            "#players": 1,
            "#states": 3,
            "#choices": 4,
            "#branches": 6,
            "#choice-actions": 3,
            "branch-probability-type": double,
        }
        | system,
        "annotations": {
            "aps": {"goal": flag, "t": flag | {"alias": "a trap"}},
            "rewards": {
                "time": {"applies-to": ["states", "choices"], "type": double},
                "fuel": {"applies-to": ["branches"], "type": {"size": 128, "type": "rational"}},
            },
        },
        "valuations": {"states": {"classes": [{"variables": variables}]}},
    }
    members = {
        "index.json": json.dumps(index).encode(),
        "state-to-choices.bin": [0, 2, 3, 4],
        "choice-to-branches.bin": [0, 1, 4, 5, 6],
        "branch-to-target.bin": [1, 0, 1, 2, 1, 2],
        "branch-to-probability.bin": [1, 0.25, 0.5, 0.25, 1, 1],
        "state-is-initial.bin": [1],
        "actions/choices/values.bin": np.array([1, 2, 0, 0], "<u4"),
        "actions/choices/strings.bin": b"saferisky",
        "actions/choices/string-mapping.bin": [0, 0, 4, 9],
        "annotations/aps/goal/states/values.bin": [2],
        "annotations/aps/t/states/values.bin": [4],
        "annotations/rewards/time/states/values.bin": [1.0, 5, 0],
        "annotations/rewards/time/choices/values.bin": [2.0, 0, 0, 0],
        "annotations/rewards/fuel/branches/values.bin": [0, 1, 14, 2, 7, 1, 7, 1, 0, 1, 0, 1],
        "valuations/states/valuations.bin": bytes([5, 6, 0]),
    }
    return tar(members | (changed_members or {}))


def tar(members):
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w") as archive:
        for name, content in members.items():
            if content is None:
                continue
            data = content if isinstance(content, bytes) else np.asarray(content).tobytes()
            (member := tarfile.TarInfo(name)).size = len(data)
            archive.addfile(member, io.BytesIO(data))
    return file.getvalue()


def npz(**arrays):
    np.savez(file := io.BytesIO(), **arrays)
    return file.getvalue()


def mat(compressed=False, **arrays):
    scipy.io.savemat(file := io.BytesIO(), arrays, do_compression=compressed)
    return file.getvalue()


def cells(matrices):
    result = np.empty(len(matrices), object)
    for k, matrix in enumerate(matrices):
        result[k] = sparse.csc_matrix(matrix)
    return result


PEXP = "\n".join(
    [
        "# Transitions (MDP)\n" + PRISM["m.tra"].replace("6\n", "6\n- - 0 -\n", 1),
        "# States\n" + PRISM["m.sta"],
        "# Labels\n" + PRISM["m.lab"],
        PRISM["m1.srew"].replace("\n", "\n# State rewards\n", 1),
        '# Reward structure "time"\n# Transition rewards\n3 4 1\n0 2:1\n0\n1\n2\n',
        '# Reward structure "fuel"\n# Transition rewards\n3 4 3\n0 7:0 7:1 7:2\n',
    ]
)
CHECKERS = {
    "drn": DRN.encode(),
    "drn.tar": tar({"m.drn": DRN.encode()}),
    "pexp": PEXP.encode(),
    "umb": umb(),
    "umb.gz": gzip.compress(umb(), mtime=0),
}

# A job is done at rate 2 after a setup that costs 3, or else at rate 1/2. Waiting costs 4 for each
# unit of time. So the fast way takes 1/2 and costs 5, and the slow way takes 2 and costs 8.
AUTOMATON_DRN = """@type: Markov Automaton
@reward_models
cost
@model
state 0 !0 [4] init
	action fast [3]
		1 : 1
	action slow [0]
		2 : 1
state 1 !2 [4]
	action 0 [0]
		3 : 1
state 2 !1 [4]
	action 0 [0]
		2 : 0.5
		3 : 0.5
state 3 !1 [0] goal
	action 0 [0]
		3 : 1
"""
STORM_AUTOMATON = {
    "a.tra": "ma\n0 !\n* 3 9\n0 fast\n* 1 1\n0 slow\n* 2 1\n1 !\n* 3 2\n2 !\n* 2 0.5\n* 3 0.5\n",
    "a.lab": "#DECLARATION\ninit goal\n#END\n0 init\n3 goal\n",
    "a.cost.state.rew": "0 4\n1 4\n2 4\n",
    "a.cost.trans.rew": "0 1 1 3\n",
}


def automaton_umb():
    double = {"type": "double"}
    system = {"time": "urgent-stochastic", "#players": 1, "#states": 4, "#choices": 5}
    system |= {"#branches": 6, "branch-probability-type": double, "exit-rate-type": double}
    annotations = {
        "aps": {"goal": {"applies-to": ["states"]}},
        "rewards": {"cost": {"applies-to": ["states", "choices", "branches"], "type": double}},
    }
    index = {"format-version": 1, "transition-system": system, "annotations": annotations}
    members = {
        "index.json": json.dumps(index).encode(),
        "state-to-choices.bin": [0, 2, 3, 4, 5],
        "choice-to-branches.bin": [0, 1, 2, 3, 5, 6],
        "branch-to-target.bin": [1, 2, 3, 3, 2, 3],
        "branch-to-probability.bin": [1, 1, 1, 0.5, 0.5, 1],
        "state-is-markovian.bin": [0b1110],
        "state-to-exit-rate.bin": [np.nan, 2, 1, 0],
        "annotations/aps/goal/states/values.bin": [0b1000],
        "annotations/rewards/cost/states/values.bin": [4.0, 4, 4, 0],
        "annotations/rewards/cost/choices/values.bin": [3.0, 0, 0, 0, 0],
    }
    return tar(members)


AUTOMATA = {"automaton.drn": AUTOMATON_DRN.encode(), "automaton.umb": automaton_umb()}
ARRAYS = {
    "npz": npz(P=P, R=R),
    "quantecon": npz(Q=P.transpose(1, 0, 2), R=R),
    "costs": npz(P=P.transpose(1, 2, 0), C=-R),
    "mat": mat(P=P.transpose(1, 2, 0), R=R, note="text"),
    "struct": mat(mdp={"data": {"P": cells(P), "R": sparse.csc_matrix(R)}, "name": "text"}, T=9),
    "dense and cells": mat(P=P.transpose(1, 2, 0), R=cells((P > 0) * R.T[:, :, None])),
    "cell vectors": mat(P=cells(P), R=cells(R.T[:, :, None])),
    "cells": mat(P=cells(P), R=R),
    "compressed": mat(True, P=cells(P), R=cells((P > 0) * R.T[:, :, None])),
}
