"""Generated expressions with missing values, against what `expressions.R` recorded from R."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import transq as tq
from transq.formula.parse import parse_expression, parse_formula
from transq.trajectories import Rows, Table

HERE = Path(__file__).parent
FRAME = pd.read_csv(HERE / "expressions_frame.csv")
RECORDED = {
    row.text: np.array(row.values.replace("NA", "nan").split(), float)
    for row in pd.read_csv(HERE / "expressions.csv").itertuples()
}
ROWS = Rows(Table.of(FRAME), np.arange(len(FRAME)))


def as_term(text, rows):
    (factor,) = parse_formula(f"~ I({text})", FRAME.columns, {}, ()).factors
    return factor.evaluate(rows, []).column


def as_condition(text, rows):
    return parse_expression(text, FRAME.columns, {}).evaluate(rows, [], is_condition=True).column


@pytest.mark.parametrize("evaluate", [as_term, as_condition])
def test_every_expression_has_rs_values(evaluate):
    assert len(RECORDED) > 500
    wrong = [
        text
        for text, expected in RECORDED.items()
        if not np.allclose(
            evaluate(text, ROWS).numbers().ravel(), expected, rtol=1e-9, atol=1e-9, equal_nan=True
        )
    ]
    assert wrong == []


def test_a_value_is_of_one_type_whether_or_not_some_rows_are_incomplete():
    complete = ROWS.take(FRAME.notna().all(axis=1).to_numpy())
    kinds = {text: [as_term(text, rows) for rows in (ROWS, complete)] for text in list(RECORDED)[::3]}
    differ = [
        text
        for text, (first, second) in kinds.items()
        if first.is_boolean != second.is_boolean and not second.missing.all()
    ]
    assert differ == []


@pytest.mark.filterwarnings("ignore:Rows were left out")
@pytest.mark.parametrize("text", ["ifelse(u == 1, x, 0)", "k %in% -1:2", "x > 0 | flag", "x * k %% 4 %/% 2"])
def test_a_saved_fit_predicts_with_rs_values(text, tmp_path):
    expected = RECORDED.get(text, np.where((FRAME.x > 0) | (FRAME.flag == 1), 1.0, 0 * FRAME.x * FRAME.flag))
    data = FRAME.assign(a=np.arange(len(FRAME)) % 2, y=3 * expected.astype(float)).fillna({"y": 0})
    tq.qlearn(f"y ~ a + I({text})", data, action="a", method=tq.OLS()).save(tmp_path / "fit")
    np.testing.assert_allclose(
        tq.load(tmp_path / "fit").predict(FRAME)[0], 3 * expected.astype(float), atol=1e-9
    )
