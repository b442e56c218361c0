"""Editors and `help` show each step method's arguments."""

import inspect

import pytest

import lossbayes as lb


@pytest.mark.parametrize("name", lb.samplers.__all__)
def test_a_step_shows_its_own_arguments(name):
    step = getattr(lb.samplers, name)
    assert next(iter(inspect.signature(step).parameters)) == "vars"
    assert ("pilot" in inspect.signature(step).parameters) == (name == "ReversibleJump")
