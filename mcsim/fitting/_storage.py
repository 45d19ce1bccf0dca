"""Models and fits as JSON files, which hold numbers and names but never code."""

import json
import math
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._atomic import write_text
from .._errors import InputError
from .._limits import check_limit
from .._version import __version__
from ..data.reading._files import naming, read_bytes, to_utf8
from ..models._alignment import is_reordering, with_labels
from ..models._description import Labels, Model
from ..models._discrete_chain import CIRChain, OUChain
from ..models._linear_chain import LinearChain
from ..models._log_linear_chain import LogLinearChain
from ..models._markov_chain import MarkovChain
from ..models._validation import float_array, is_sparse
from ..models.hidden import CMOM, CTHMM, MMPP, TickModel, WhiteNoise
from .search._result import Fit

FORMAT, FORMAT_VERSION = "mcsim-model", 2
Document = dict[str, Any]

#: The models that a file can hold whole. No other class is ever made from a name in a file.
_WHOLE: tuple[type[Model], ...] = (OUChain, CIRChain, LinearChain, MarkovChain, LogLinearChain)
_WHOLE += (WhiteNoise, MMPP, CTHMM, CMOM, TickModel)
_RESULTS = ["stderr", "monte_carlo_error", "log_likelihood", "converged", "boundary", "method"]
_RESULTS += ["iterations", "n_parameters", "n_observations", "aic", "bic"]


def save_model(model: Any, path: str | os.PathLike[str]) -> None:
    """Write a model, or a `Fit` with its standard errors and likelihood, to a JSON file.

    The file is replaced whole or not at all. Functions are not stored: of a model that has
    functions of your own, the file keeps the parameters, and `load_model` needs ``like=``.

    Examples:
        >>> import mcsim as mc
        >>> chain = mc.OUChain(rate=1.0, mean=0.0, sigma=1.0, dt=0.1)
        >>> mc.save_model(chain, "chain.json")
    """
    write_text(path, to_json(describe(model)))


def load_model(path: str | os.PathLike[str], *, like: Any = None) -> Any:
    """The model in a file from `save_model`, ``mcsim fit --json`` or ``mcsim fit --out``.

    Args:
        path: The file.
        like: A model that supplies the functions. A copy with the file's parameters is returned.

    Examples:
        >>> import mcsim as mc
        >>> chain = mc.OUChain(rate=1.0, mean=0.0, sigma=1.0, dt=0.1)
        >>> mc.save_model(chain, "chain.json")
        >>> mc.load_model("chain.json").dt
        0.1
    """
    document = read_document(path)
    with naming(path):
        return rebuild(document, like)


def describe(source: Any) -> Document:
    """The object that a file holds for a model or a `Fit`."""
    model = source.model if isinstance(source, Fit) else source
    if not isinstance(model, Model):
        raise InputError(f"save_model takes a model or a Fit, and then the path; not {model!r}")
    document = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "mcsim_version": __version__,
        "model": type(model).__name__,
        "params": parameters(model),
        "settings": model._settings() or {"functions": True},
    }
    if isinstance(source, Fit):
        document |= {name: getattr(source, name) for name in _RESULTS}
        if source.log_likelihood_stderr:
            document["log_likelihood_stderr"] = source.log_likelihood_stderr
    return document


def parameters(model: Model) -> dict[str, Any]:
    """All that `fit` would estimate or hold, by name, with sparse rates made dense."""
    values = {parameter.name: parameter.value for parameter in model._parameters()}
    if is_sparse(values.get("rates")):
        check_limit("states", values["rates"].shape[0], "storing the rates of a sparse chain")
        values["rates"] = values["rates"].toarray()
    return values


def to_json(document: Mapping[str, Any]) -> str:
    """Strict JSON, with null for NaN, and a line for each entry of the first two levels."""

    def block(value: Any, indent: str) -> str:
        if not isinstance(value, dict) or not value or len(indent) > 2:
            return json.dumps(value, allow_nan=False)
        inner = indent + "  "
        lines = (f"{inner}{json.dumps(key)}: {block(item, inner)}" for key, item in value.items())
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"

    return block(_plain(document), "") + "\n"


def read_document(path: str | os.PathLike[str]) -> Document:
    """The object in a model file, checked for its format. One written by hand needs only params."""
    with naming(path):
        text = to_utf8(read_bytes(path), None, [])
        try:
            document = json.loads(text)
        except json.JSONDecodeError as error:
            raise InputError(
                f"the file is cut short, or is not JSON ({error.msg}, on line {error.lineno})"
            ) from None
        except (RecursionError, ValueError):
            document = None
        if not isinstance(document, dict) or document.get("format", FORMAT) != FORMAT:
            raise InputError("the file is not an mcsim model")
        version = document.get("format_version", FORMAT_VERSION)
        if isinstance(version, bool) or not isinstance(version, int | float):
            raise InputError(f'the file is damaged: "format_version" cannot be {version!r:.60}')
        if version not in range(1, FORMAT_VERSION + 1):
            raise InputError(
                f"the file has format {version!r}, and this version of mcsim reads formats up to "
                f"{FORMAT_VERSION}; a newer file needs a newer mcsim"
            )
        if not isinstance(document.get("params"), dict):
            raise InputError('the file is not an mcsim model: it has no object "params"')
        for key, kind in (("settings", dict), ("data", dict), ("model", str)):
            if not isinstance(document.get(key, kind()), kind):
                raise InputError(f'the file is damaged: "{key}" cannot be {document[key]!r:.60}')
        return document


def rebuild(document: Document, like: Any = None) -> Any:
    """The model that a document describes, with the functions of `like` if that is given."""
    name, params = document.get("model"), dict(document["params"])
    settings = dict(document.get("settings", {}))
    signal = _signal_document(settings.pop("signal"), params) if "signal" in settings else None
    for key in ("states", "symbols", "components", "coordinates"):
        if isinstance(labels := settings.get(key), list):
            settings[key] = [tuple(each) if isinstance(each, list) else each for each in labels]
    if like is not None:
        if name not in (None, type(like).__name__):
            raise InputError(f"the file holds the model {name!r}, not {type(like).__name__!r}")
        known = parameters(like)
        if unknown := [key for key in params if key not in known]:
            raise InputError(f"there is no parameter {unknown[0]!r}; there are {', '.join(known)}")
        named = settings if signal is None else signal["settings"] | settings
        return like.replace(**_relabelled(params, named, like))
    if name is None:
        raise InputError('the file does not say which "model" it holds')
    if settings.pop("functions", False):
        raise InputError(
            f"this {name} has functions, which files do not hold. Pass the model that has them, "
            "as in load_model(path, like=model)"
        )
    kind = next((kind for kind in _WHOLE if kind.__name__ == name), None)
    if kind is None:
        raise InputError(
            f"this version of mcsim does not know the model {name!r}. If it is your own, pass one "
            "as like="
        )
    if signal is not None:
        params = {key: value for key, value in params.items() if key not in signal["params"]}
        settings["signal"] = rebuild(signal)
    try:
        return kind._from_file(params | settings)
    except (TypeError, KeyError) as error:
        raise InputError(f"the parameters and settings do not make a {name}: {error}") from None


def _signal_document(entry: Any, params: dict[str, Any]) -> Document:
    """The signal of a hidden model as a document of its own, with its share of `params`."""
    kinds = {"model": str, "params": list, "settings": dict}
    if (
        not isinstance(entry, dict)
        or not all(isinstance(entry.get(key), kind) for key, kind in kinds.items())
        or "signal" in entry["settings"]
    ):
        raise InputError(f'the file is damaged: "signal" cannot be {entry!r:.60}')
    return entry | {"params": {key: params[key] for key in params if key in entry["params"]}}


def _relabelled(params: dict[str, Any], settings: Document, like: Model) -> dict[str, Any]:
    """`params` with the file's labels, where `like` has the same ones in another order."""
    labels: Labels = {}
    for kind, names in like._labels().items():
        stored = settings.get("symbols" if kind == "value" else f"{kind}s")
        if isinstance(stored, list) and not any(isinstance(each, dict) for each in stored):
            labels |= {kind: stored} if is_reordering(stored, names) else {}
    if "coordinate" in labels:
        raise InputError(
            f"the file has the coordinates {labels['coordinate']}, but like= has them in the order "
            f"{list(like._labels()['coordinate'])}. Load it without like="
        )
    arrays = (each for each in like._parameters() if labels and each.dims and each.name in params)
    for name, value, _, dims in arrays:
        if (array := float_array(name, params[name])).shape == value.shape:
            params[name] = with_labels(array, dims, labels)
    return params


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return value + 0.0 if math.isfinite(value) else None
    if value is not None and not isinstance(value, str | int):
        raise InputError(f"a model file cannot hold the label {value!r}; use text or numbers")
    return value
