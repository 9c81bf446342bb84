"""What worked at each recorded release works still, and gives the same answers."""

import json
import re

import pytest

import plaqr_formula as pq

from .answers import differences, plain
from .corrected import CORRECTED
from .record import HERE, answers_of_file, data_of, programs_of, signatures

pytestmark = pytest.mark.filterwarnings("ignore::plaqr_formula.PlaqrWarning")

RECORDED = {
    path.parent.name: json.loads(path.read_text(encoding="utf-8"))
    for path in sorted(HERE.glob("*/answers.json"))
}
PROGRAMS = [(r, program.__name__) for r in RECORDED for program in programs_of(r).PROGRAMS]
FILES = [(r, kind) for r in RECORDED for kind in programs_of(r).SAVED]

# A file's coefficients and predictions. No solver has a say in them, and no correction.
AS_SAVED = re.compile(r"\w+\.nc/(coef|tidy|path|predict)\b")


def unexplained(answers, release, name):
    """Return the changes that are not listed as corrections, and the corrections not seen."""

    def tolerance(where):
        if AS_SAVED.match(where):
            return 1e-10
        return 1e-4 if re.search(programs_of(release).APPROXIMATE, where) else 1e-7

    changes = list(differences(plain(answers), RECORDED[release][name], name, tolerance))
    listed = tuple(place for place in CORRECTED[release] if place.startswith(name + "/"))
    found = [c for c in changes if AS_SAVED.match(c) or not c.startswith(listed)]
    unseen = [place for place in listed if not any(c.startswith(place) for c in changes)]
    return found + [f"{place}: is listed as corrected, but has not changed" for place in unseen]


@pytest.fixture(autouse=True)
def _empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(("release", "name"), PROGRAMS)
@pytest.mark.slow
def test_a_program_gives_the_same_answers(release, name):
    found = unexplained(getattr(programs_of(release), name)(data_of(release)), release, name)
    assert not found, "\n".join(found)


@pytest.mark.parametrize(("release", "kind"), FILES)
def test_a_file_loads_predicts_summarizes_and_refits(release, kind):
    found = unexplained(answers_of_file(release, kind), release, f"{kind}.nc")
    assert not found, "\n".join(found)


@pytest.mark.parametrize(("release", "kind"), FILES)
@pytest.mark.slow
def test_a_file_survives_being_saved_again(release, kind):
    from_a_file, data = programs_of(release).from_a_file, data_of(release)
    fit = pq.load(HERE / release / f"{kind}.nc")
    fit.save("again.nc")
    again = plain(from_a_file(kind, pq.load("again.nc"), data))
    assert again == plain(from_a_file(kind, fit, data))


def test_every_call_still_takes_its_arguments():
    now = signatures()
    for recorded in RECORDED.values():
        for name, then in recorded["signatures"].items():
            positional = [p for p in then if p[1] == "POSITIONAL_OR_KEYWORD"]
            assert now[name][: len(positional)] == positional, name
            assert all(parameter in now[name] for parameter in then), name
            added = [parameter for parameter in now[name] if parameter not in then]
            assert all(default or kind.startswith("VAR") for _, kind, default in added), name


def test_every_correction_names_a_recorded_answer():
    for release, places in CORRECTED.items():
        for place in places:
            name, _, within = place.partition("/")
            assert name in RECORDED[release], place
            assert within, place


def test_a_correction_cannot_excuse_a_files_predictions(monkeypatch):
    answers = RECORDED["baec555"]["ridge.nc"]
    moved = {**answers, "predict": plain(answers["predict"])}
    moved["predict"]["values"][0][0] *= 1 + 1e-8
    monkeypatch.setitem(CORRECTED, "baec555", {"ridge.nc/predict": "no reason will do"})
    assert len(unexplained(moved, "baec555", "ridge.nc")) == 1


def test_the_comparison_notices_a_change():
    def changes(now):
        return list(differences(now, then, "", lambda where: 1e-7))

    then = {"a": [1.0, None], "text": "one\ntwo"}
    assert not changes({"a": [1.0, None], "text": "one\nnew\ntwo", "b": 0})
    for change in ({"a": [1.000001, None]}, {"a": [1.0, 0.0]}, {"a": [1.0]}, {"text": "two\none"}):
        assert len(changes({**then, **change})) == 1
