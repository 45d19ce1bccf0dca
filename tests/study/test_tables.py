import csv
import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from markdown_it import MarkdownIt

import mcsim as mc

LABELS = ["=SUM(A1)", "-2+3", "@a", "a|b", "<b>x</b>", "**[l](u)**", "_a_ b_c", "$1 & 5%", "\\x"]


def labelled(labels):
    return pd.DataFrame({"x": -1.5}, pd.Index(labels, name="label"))


@pytest.mark.parametrize(
    ("value", "error", "shown"),
    [
        (1.23456, 0.0123, "1.235 ± 0.012"),
        (1.23456, 0.0999, "1.23 ± 0.10"),
        (-0.00001, 0.02, "0.000 ± 0.020"),
        (123456.0, 1234.0, "123500 ± 1200"),
        (1.23456e-9, 1.2e-12, "1.2346e-09 ± 1.2e-12"),
        (0.1 + 0.2, 1e-17, "0.3 ± 0"),
        (-np.inf, np.nan, "-inf"),
        (np.nan, np.nan, ""),
    ],
)
def test_a_value_is_rounded_to_its_error(value, error, shown):
    text = mc.format_table(pd.DataFrame({"x": [value], "x_stderr": [error]}))
    assert text.split("\n")[2].strip() == shown


def test_csv_keeps_every_digit_and_holds_no_formula():
    table = labelled([*LABELS, "-3"]).assign(x_stderr=1 / 3)
    header, *rows = csv.reader(io.StringIO(mc.format_table(table, "csv")))
    assert header == ["label", "x", "x_stderr"]
    assert [row[0] for row in rows] == ["'=SUM(A1)", "'-2+3", "'@a", *LABELS[3:], "-3"]
    assert {(float(row[1]), float(row[2])) for row in rows} == {(-1.5, 1 / 3)}


def test_markdown_shows_labels_as_text():
    tokens = MarkdownIt().enable("table").parse(mc.format_table(labelled(LABELS), "markdown"))
    cells = [token.children for token in tokens if token.type == "inline"][2::2]
    assert [[(part.type, part.content) for part in cell] for cell in cells] == [
        [("text", label)] for label in LABELS
    ]


def test_latex_shows_labels_as_text():
    text = mc.format_table(labelled([r"\input{a_b}", "[$1 & 5%]"]), "latex")
    assert text.startswith("\\begin{tabular}{lr}\n")
    assert r"\textbackslash{}input\{a\_b\} & -1.5 \\" in text
    assert r"{[}\$1 \& 5\%{]}" in text


def test_text_cannot_control_the_terminal():
    lines = mc.format_table(labelled(["\x1b[2J", "a\nb", "[red]字[/red]"])).splitlines()
    assert [line.split()[0] for line in lines[2:]] == [r"\x1b[2J", r"a\nb", "[red]字[/red]"]


@pytest.fixture(scope="module")
def runs():
    trial = lambda rng, n, rule: {"x": rng.normal() / n ** (1 if rule == "a_$" else 0.5)}
    return mc.Study(trial, grid={"n": [400, 10], "rule": ["z", "a_$"]}, truth=0).run(30, rng=0)


def test_a_pivoted_table_keeps_the_order_and_each_cells_error(runs):
    summary = mc.summarize(runs)
    text = mc.format_table(summary, "csv", rows="n", columns="rule", values="rmse")
    table = pd.read_csv(io.StringIO(text), index_col="n")
    assert [*table.index, *table] == [400, 10, "z", "z_stderr", "a_$", "a_$_stderr"]
    expected = summary.loc[("x", 10, "a_$"), ["rmse", "rmse_stderr"]]
    assert table.loc[10].tolist()[2:] == pytest.approx(expected.tolist())


def test_headers_are_markup_and_labels_stay_text(runs):
    def titles(**layout):
        line = mc.format_table(mc.summarize(runs), "latex", **layout).splitlines()[2]
        return [title.strip(" \\") for title in line.split("&")]

    layout = {"rows": "n", "columns": "rule", "values": "sd"}
    assert titles(**layout, headers={"n": "$N_1$"}) == ["$N_1$", "z", r"a\_\$"]
    layout = {"rows": "rule", "columns": "n", "values": ["bias", "sd"]}
    assert titles(**layout, headers={"n": "$N$"})[1:3] == ["bias, $N$ = 400", "sd, $N$ = 400"]
    assert r"$\beta$$_1$" in mc.format_table(labelled(["β₁"]), "latex")


def test_the_slopes_of_several_cells_are_a_table(runs):
    slopes = mc.convergence_rate(runs, "x", over="n")
    assert str(slopes).splitlines()[0].split() == ["rule", "slope"]
    table = pd.read_csv(io.StringIO(mc.format_table(slopes, "csv")), index_col="rule")
    alone = mc.convergence_rate(runs, "x", over="n", rule="a_$")
    assert table.loc["a_$"].tolist() == pytest.approx([alone.value, alone.stderr])


@pytest.mark.parametrize(
    ("layout", "message"),
    [
        ({"rows": "n", "values": "sd"}, "differ in rule"),
        ({"rows": "n", "columns": "n"}, "both rows and columns"),
        ({"values": "rsme"}, "no 'rsme'"),
        ({"headers": {"N": "$N$"}}, "no 'N'"),
    ],
)
def test_a_layout_that_would_lose_or_invent_cells_is_refused(runs, layout, message):
    with pytest.raises(mc.InputError, match=message):
        mc.format_table(mc.summarize(runs), **layout)


def test_a_pivot_groups_its_labels_and_prints_them_as_they_were_meant():
    coords = {"n": [9, 4], "rule": pd.Index([None, "b"], object), "h": [0.1 + 0.2, np.nan]}
    table = xr.DataArray(np.arange(8).reshape(2, 2, 2), coords, list(coords))
    text = mc.format_table(table, "csv", rows=["rule", "n"], columns="h")
    expected = ["rule,n,h = 0.3,h = nan", "None,9,0,1", "None,4,4,5", "b,9,2,3", "b,4,6,7"]
    assert text.splitlines() == expected
