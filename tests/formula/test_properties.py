"""A few seeds of each check in `benchmarks/fuzz.py`."""

import copy
from collections import Counter

import pytest

from benchmarks import fuzz

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.mark.parametrize("check", [fuzz.terms, fuzz.rewards])
def test_a_generated_formula_agrees_with_patsy_and_arithmetic_or_is_refused(check):
    assert Counter(map(check, range(200)))["agreed"] > 100


@pytest.mark.parametrize("check", [fuzz.texts, fuzz.files])
def test_a_mangled_formula_or_file_works_or_is_refused(check):
    assert set(map(check, range(200))) == {"worked", "refused"}


def test_a_list_for_an_action_is_refused_and_a_huge_label_works():
    saved = {document["kind"]: copy.deepcopy(document) for document in fuzz.documents()}
    saved["fit"]["content"]["stages"][1]["coding"]["actions"][0] = [None]
    assert fuzz.tried(saved["fit"], "a list") == "refused"
    labels = next(
        column["values"] for column in saved["agent"]["content"]["source"] if "u" in column["values"]
    )
    labels[labels.index("u")] = 10**400
    assert fuzz.tried(saved["agent"], "a huge label") == "worked"


def test_a_file_that_lacks_an_actions_share_of_the_advice_is_refused():
    saved = copy.deepcopy(fuzz.documents()[0])
    del saved["content"]["stages"][1]["report"]["recommended"][0]
    assert fuzz.tried(saved, "a share") == "refused"


def test_a_greedy_agent_with_a_list_of_draws_is_refused():
    saved = copy.deepcopy(fuzz.documents()[-1])
    saved["content"]["draws"] = []
    assert fuzz.tried(saved, "no draws") == "refused"
