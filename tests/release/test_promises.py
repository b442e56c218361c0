"""Every name that a release offered is still offered."""

import inspect

import pytest

from tests.release import interface, outputs
from tests.release.records import PROMISES, broken, promised

pytestmark = pytest.mark.filterwarnings("ignore::lossbayes.RiskWarning", "ignore:Columns used")


def test_every_list_is_checked():
    assert {path.stem for path in PROMISES.iterdir()} == {*interface.SURVEYS, *outputs.SURVEYS}


@pytest.mark.parametrize("name", interface.SURVEYS)
def test_the_interface_is_still_offered(name):
    assert broken(promised(name), interface.SURVEYS[name]()) == []


def is_quick(name):
    return name in ("functions", "ratio-batch", "ratio-backtest", "hazards-rates", "vine-latents")


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=() if is_quick(n) else pytest.mark.slow) for n in outputs.SURVEYS],
)
def test_results_keep_their_keys_columns_and_variables(name):
    assert broken(promised(name), outputs.SURVEYS[name]()) == []


@pytest.mark.parametrize(
    ("later", "breaks"),
    [
        (lambda a, b=1, *, c=2: 0, False),
        (lambda a=0, b=1, c=2, d=3: 0, False),
        (lambda a, b=1: 0, True),
        (lambda a, c=2, b=1: 0, True),
        (lambda a, *, b=1, c=2: 0, True),
        (lambda a, /, b=1, *, c=2: 0, True),
        (lambda a, b, *, c=2: 0, True),
        (lambda a, b=5, *, c=2: 0, True),
        (lambda a, b=1, *, c=2, d: 0, True),
    ],
    ids=lambda value: str(inspect.signature(value)) if callable(value) else None,
)
def test_a_signature_can_grow_and_cannot_break_a_call(later, breaks):
    def promises(function):
        return set(interface.argument_promises("f", interface.parameters(function)))

    assert bool(broken(promises(lambda a, b=1, *, c=2: 0), promises(later))) == breaks
