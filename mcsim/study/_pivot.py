"""What goes into a table: its titled columns, turned so that a setting's values lie across it."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from .._errors import InputError
from .._estimate import Estimate

Names = str | Sequence[str] | None


class Markup(str):
    """A piece of a title that the user wrote as markup, and that is not to be escaped."""


class Column(NamedTuple):
    """A column's title, in pieces, its values, and their standard errors if it has any."""

    title: tuple[str, ...]
    values: list[Any]
    errors: list[Any] | None = None


def as_frame(table: object) -> pd.DataFrame:
    """Anything with labelled numbers as a DataFrame."""
    if isinstance(table, Estimate):
        name = getattr(table, "name", "value")
        if np.ndim(table.value) == 0:
            return pd.DataFrame({name: [table.value], f"{name}_stderr": [table.stderr]})
        values = as_frame(xr.DataArray(table.value, name=name))
        return values.assign(**{f"{name}_stderr": np.ravel(table.stderr)})
    if isinstance(table, xr.DataArray) and table.ndim:
        for dim in table.dims:  # An index of pandas would turn the label None into NaN.
            if table[dim].dtype == object and any(x is None for x in table[dim].values):
                named = ["None" if x is None else x for x in table[dim].values]
                table = table.assign_coords({dim: pd.Index(named, object, tupleize_cols=False)})
        return table.to_series().to_frame("value" if table.name is None else table.name)
    if not isinstance(table, pd.DataFrame | pd.Series):
        raise InputError(
            f"the table must be a DataFrame, a DataArray or an Estimate, not a "
            f"{type(table).__name__}" + ". Summarize it first" * isinstance(table, xr.Dataset)
        )
    return pd.DataFrame(table)


def named_values(table: pd.DataFrame) -> list[tuple[str, list[Any]]]:
    """The title and the values of each level of the index, and of each column."""
    index, columns = table.index, []
    if index.nlevels > 1 or index.name is not None or index.tolist() != list(range(len(index))):
        for i, name in enumerate(index.names):
            columns.append(("" if name is None else str(name), index.get_level_values(i).tolist()))
    titles = [title for title, _ in columns]
    for i, name in enumerate(table.columns):
        title = " ".join(map(str, name)).strip() if isinstance(name, tuple) else str(name)
        columns.append((title, table.iloc[:, i].tolist()))
    # A setting may be called `mean` or `sd`, as a statistic is.
    for i, title in enumerate(titles):
        if title and title in (other for other, _ in columns[i + 1 :]):
            columns[i] = (f"{title} (label)", columns[i][1])
    return columns


def laid_out(
    table: pd.DataFrame,
    rows: Names,
    columns: Names,
    values: Names,
    headers: Mapping[Any, str],
    *,
    paired: bool,
) -> list[Column]:
    """The columns to print, as `format_table` describes them.

    A table that is not turned keeps its columns of errors in their places, unless `paired`.
    """
    given = named_values(table)
    named = dict(given)
    levels = [title for title, _ in given[: len(given) - table.shape[1]]]
    is_error = lambda title: title.endswith("_stderr") and title.removesuffix("_stderr") in named
    keys = lambda names: [f"{n} (label)" if f"{n} (label)" in levels else n for n in names]
    down, across = keys(_known("rows", rows, named)), keys(_known("columns", columns, named))
    if both := set(down) & set(across):
        raise InputError(f"{both.pop()} cannot be in both rows and columns")
    _check_headers(headers, [*named, *table.index.names, *(x for n in across for x in named[n])])

    def header(key: Any) -> str:
        own = headers.get(key, headers.get(str(key).removesuffix(" (label)")))
        text = str(float(f"{key:.14g}")) if isinstance(key, float) else str(key)
        return text if own is None else Markup(own)

    if rows is None and columns is None and values is None:
        if not paired:
            return [Column((header(title),), cells) for title, cells in given]
        kept = [(title, cells) for title, cells in given if not is_error(title)]
        return [Column((header(t),), cells, named.get(f"{t}_stderr")) for t, cells in kept]
    shown = _known("values", values, named) or [
        title for title in named if title not in (*levels, *down, *across) and not is_error(title)
    ]
    if rows is None:
        down = [title for title in levels if title not in across]
    # Two NaNs are the same key only if they are the same object.
    one_nan = lambda x: np.nan if isinstance(x, float) and np.isnan(x) else x
    labels = lambda names, i: tuple(one_nan(named[name][i]) for name in names)
    row_labels = [labels(down, i) if down or across else (i,) for i in range(len(table))]
    places: dict[tuple[Hashable, ...], dict[tuple[Hashable, ...], int]] = {}
    for i, label in enumerate(row_labels):
        if (first := places.setdefault(labels(across, i), {}).setdefault(label, i)) != i:
            differ = [n for n in levels or named if named[n][first] != named[n][i]] or ["nothing"]
            raise InputError(
                f"two rows of the table would go into one cell; they differ in {differ[0]}. "
                "Name that in rows or columns too, or select one of its values first"
            )
    order = _nested(row_labels)
    result = [Column((header(n),), [label[k] for label in order]) for k, n in enumerate(down)]
    for label in _nested(places):
        for value in shown:
            title = [", ", header(value)] if len(shown) > 1 or not across else []
            for name, x in zip(across, label, strict=True):
                speaks_for_itself = x in headers or (isinstance(x, str) and name not in headers)
                title += [", ", *(() if speaks_for_itself else (header(name), " = ")), header(x)]
            cells = [
                [named[key][places[label][row]] if row in places[label] else None for row in order]
                for key in (value, f"{value}_stderr")
                if key in named
            ]
            result.append(Column(tuple(title[1:]), *cells))
    return result


def _nested(labels: Iterable[tuple[Hashable, ...]]) -> list[tuple[Hashable, ...]]:
    """The distinct labels, grouped by their first entry, then their second, and else as given."""
    distinct = list(dict.fromkeys(labels))
    first = {x[: k + 1]: i for i, x in reversed([*enumerate(distinct)]) for k in range(len(x))}
    return sorted(distinct, key=lambda x: [first[x[: k + 1]] for k in range(len(x))])


def _known(option: str, names: Names, known: Mapping[str, object]) -> list[str]:
    listed = [] if names is None else names if isinstance(names, list | tuple) else [names]
    for name in listed:
        if str(name) not in known:
            raise InputError(f"{option}: the table has no {name!r}; it has {', '.join(known)}")
    return list(map(str, listed))


def _check_headers(headers: Mapping[Any, str], known: Iterable[Any]) -> None:
    if not isinstance(headers, Mapping) or not all(isinstance(x, str) for x in headers.values()):
        raise InputError('headers must be a dict of texts, such as {"n": "$N$"}')
    titles = dict.fromkeys(map(str, known))
    for key in headers:
        if str(key) not in titles:
            raise InputError(f"headers: the table has no {key!r}; it has {', '.join(titles)}")
