from pathlib import Path

import gymnasium
import pytest

from tests.both_ways import BothWays

# Older releases of Gymnasium have these environments under earlier ids, or under none.
for name, earlier, arguments in [
    ("CliffWalkingSlippery-v1", "CliffWalking-v0", {"is_slippery": True}),
    ("CliffWalking-v1", "CliffWalking-v0", {}),
    ("Taxi-v4", "Taxi-v3", {}),
]:
    if name not in gymnasium.registry:
        spec = gymnasium.spec(earlier)
        limit = spec.max_episode_steps
        gymnasium.register(name, spec.entry_point, max_episode_steps=limit, kwargs=arguments)
for earlier in ("CliffWalking-v0", "Taxi-v3"):  # They would now warn that they are out of date.
    gymnasium.registry.pop(earlier, None)


def pytest_addoption(parser):
    parser.addoption(
        "--verify-all", action="store_true", help="verify every nested solution that a test finds"
    )
    parser.addoption(
        "--both-ways",
        action="store_true",
        help="also run kernels as plain Python, and fail where that gives other results",
    )


@pytest.fixture(autouse=True)
def _kernels_both_ways(request):
    if not request.config.getoption("--both-ways"):
        yield
        return
    with BothWays() as comparison:
        yield
    assert not comparison.faults


@pytest.fixture(scope="session")
def shared_data():
    """The folder of outside models and published results, which is not part of the project."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the outside data folder ../shared/data is absent")
    return folder


@pytest.fixture(autouse=True)
def _every_solution_verifies(request):
    """With ``--verify-all``, each solution is checked when its test has ended."""
    # A biased solver must fail, and a warning would name this file as its caller.
    is_exempt = "biased" in request.node.name or "warned" in request.node.name
    if is_exempt or not request.config.getoption("--verify-all"):
        yield
        return
    from rsmdp import ShardedMDP, verify
    from rsmdp.checking import is_checkable
    from rsmdp.solvers.criteria import Criterion

    found = []
    deliver = Criterion.deliver

    def recording(self, mdp, measure, solution, *rest):
        if is_checkable(solution) and not isinstance(mdp, ShardedMDP):
            found.append((mdp, measure, solution))
        return deliver(self, mdp, measure, solution, *rest)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Criterion, "deliver", recording)
        yield
    for case in found:
        verdict = verify(*case, explain=True)
        assert verdict, f"{case}: {verdict}"
