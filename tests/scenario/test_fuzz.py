"""Whatever is done to a scenario, the result is a model or an error with a place and a remedy."""

from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from ibmsim.errors import InputError
from ibmsim.model import fingerprint, load, write_scenario
from ibmsim.model.outline import outline
from tests.support.samples import HUNT, PLANTS

MORE = """\
scaling: {regime: small-mutations, eta: 0.5, turnover: r}
run: {seed: 1, replicates: 2, step: 0.1, max_individuals: 100}
limit: {method: density, closure: [4, 1, 1], grid: {r: {cells: 10, range: [0, 1]}}}
output: {snapshots: [0, 1], genealogy: true}
"""
SAMPLES = [PLANTS, HUNT, PLANTS + MORE]
PIECES = [*"{}[],:-#&*!|>?'\"\n\t ()1.x", ": ", "- ", "\n  ", "<<: ", "&a ", "*a", "---\n", "null", "%"]
ATOMS = st.sampled_from(
    [
        None,
        "null",
        True,
        0,
        -1,
        0.5,
        1e308,
        5e-324,
        ".inf",
        "0/0",
        "r",
        "t",
        "K",
        "prey",
        "every",
        "normal(0, 1)",
    ]
)
WORDS = st.sampled_from(["rate", "count", "range", "every", "r", "x", "K", "0", "initial", "with", "regime"])
VALUES = st.recursive(
    ATOMS, lambda v: st.lists(v, max_size=3) | st.dictionaries(WORDS, v, max_size=2), max_leaves=3
)
FUZZ = settings(max_examples=200, suppress_health_check=[HealthCheck.function_scoped_fixture])


def _paths(tree, stem=""):
    for key, value in tree.items() if isinstance(tree, dict) else enumerate(tree):
        yield f"{stem}{key}"
        if isinstance(value, dict | list):
            yield from _paths(value, f"{stem}{key}.")


def _holds(folder, content, overrides=None):
    (folder / "fuzz.yaml").write_bytes(content)
    try:
        model = load(folder / "fuzz.yaml", overrides)
    except InputError as error:
        assert error.place and error.cause.isprintable() and error.remedy
    else:
        assert outline(model)["Settings"]
        write_scenario(model, folder)
        assert fingerprint(load(folder / "scenario.yaml")) == fingerprint(model)


@FUZZ
@given(st.sampled_from(SAMPLES), st.data())
def test_damaged_text(tmp_path, text, data):
    for _ in range(data.draw(st.integers(1, 2))):
        start = data.draw(st.sampled_from(range(len(text))))
        stray = data.draw(st.lists(st.sampled_from(PIECES), max_size=3).map("".join) | st.text(max_size=2))
        text = text[:start] + stray + text[start + data.draw(st.integers(0, 6)) :]
    _holds(tmp_path, text.encode())


@FUZZ
@given(st.sampled_from(SAMPLES), st.data())
def test_wrong_values(tmp_path, model_of, text, data):
    path = data.draw(st.sampled_from(list(_paths(model_of(text).scenario.tree))))
    path += data.draw(st.just("") | WORDS.map(".".__add__))
    _holds(tmp_path, text.encode(), {path: data.draw(VALUES)})


@FUZZ
@given(st.binary(max_size=30) | st.lists(st.sampled_from(PIECES), max_size=12).map("".join).map(str.encode))
def test_arbitrary_bytes(tmp_path, content):
    _holds(tmp_path, content)
