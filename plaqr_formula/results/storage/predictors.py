"""A predictor to and from plain values."""

from __future__ import annotations

from dataclasses import fields
from typing import Any

from ...design.blueprint import Blueprint
from ...design.code.expressions import Expressions, Probe
from ...design.code.probe import make_probe
from ...design.code.safety import require_known
from ...design.curves import restore
from ...design.events import Event
from ...estimation.predictor import Predictor, QuantileProcess
from ...estimation.record import TrainingData
from ...formula.recipe import UserCode
from ...formulaic_api import Coding
from ...tables.origins import Origins

_EXPRESSIONS = ("linear", "inputs")


def plain_fields(source: Any, kind: type, *but: str) -> dict[str, Any]:
    """Return what a dict or an object has for the fields of a dataclass, all ``but`` some."""
    names = [field.name for field in fields(kind) if field.name not in but]
    return {n: source[n] if isinstance(source, dict) else getattr(source, n) for n in names}


def pack_blueprint(predictor: Predictor, training: TrainingData | None) -> dict[str, Any]:
    """Return a blueprint, with a probe from the ``training`` data to show if its code changes."""
    blueprint = predictor.blueprint
    packed = plain_fields(blueprint, Blueprint, *_EXPRESSIONS)
    for name in _EXPRESSIONS:
        expressions = getattr(blueprint, name)
        probe = expressions.probe
        if probe is None and training is not None:
            probe = make_probe(expressions, *training, blueprint.medians, predictor.code)
        packed[name] = plain_fields(expressions, Expressions) | {
            "codings": [
                (coding.term, coding.parts, coding.columns) for coding in expressions.codings
            ],
            "probe": None if probe is None else (probe.values, probe.expected),
        }
    packed["event"] = blueprint.event and tuple(blueprint.event)
    return {**packed, "curves": [curve.to_stored() for curve in blueprint.curves]}


def unpack_blueprint(packed: dict[str, Any], code: UserCode) -> Blueprint:
    """Invert `pack_blueprint`. Unless the ``code`` is trusted, only known transforms may run."""
    parts = plain_fields(packed, Blueprint, "event")
    parts["event"] = Event(*event) if (event := packed.get("event")) else None
    parts["curves"] = list(map(restore, packed["curves"]))
    for name in _EXPRESSIONS:
        plain = plain_fields({"dates": {}, **packed[name]}, Expressions)
        plain["codings"] = [Coding(*coding) for coding in plain["codings"]]
        plain["probe"] = plain["probe"] and Probe(*plain["probe"])
        parts[name] = Expressions(**plain)
        for coding in [] if code.trusted else plain["codings"]:
            for text in (text for text, method in coding.term if method == "python"):
                require_known(text)
    return Blueprint(**parts)


def pack_process(process: QuantileProcess, training: TrainingData | None) -> dict[str, Any]:
    """Return the fits of a distribution. They have a blueprint of their own, from their refit."""
    predictor = process.predictor
    return {
        **plain_fields(process, QuantileProcess, "predictor"),
        **plain_fields(predictor, Predictor, "code", "origins"),
        "blueprint": pack_blueprint(predictor, training),
    }


def unpack_process(packed: dict[str, Any], code: UserCode, origins: Origins) -> QuantileProcess:
    """Invert `pack_process`, with the ``code`` and the ``origins`` of the fit itself."""
    shared = {"blueprint": unpack_blueprint(packed["blueprint"], code), "code": code}
    predictor = Predictor(**plain_fields({**packed, **shared, "origins": origins}, Predictor))
    rest = plain_fields({"last_seen": None, **packed}, QuantileProcess, "predictor")
    return QuantileProcess(predictor, **rest)
