"""Scenario files as people type and save them."""

import codecs

import pytest

from ibmsim.model import fingerprint, load
from tests.support.samples import PLANTS, changed, refusal


@pytest.mark.parametrize(("text", "value"), [("1e-3", 0.001), ("1e4", 10000), ("1.0e3", 1000), ("010", 10)])
def test_numbers_read_alike_in_the_file_and_in_overrides(model_of, text, value):
    assert model_of(changed(PLANTS, "b: 2", f"b: {text}")).parameters["b"] == value
    assert model_of(PLANTS, {"parameters.b": text}).parameters["b"] == value


def test_words_that_yaml_or_python_reserve_are_plain_names(model_of):
    names = ["no", "on", "yes", "true", "N", "lambda", "S", "Sa", "E", "I", "e", "σ", "exp", "if"]
    parameters = ", ".join(f"{name}: {2**i}" for i, name in enumerate(names))
    model = model_of(f"""
        parameters: {{{parameters}, total: {" + ".join(names)}}}
        species:
          off: {{traits: {{y: {{}}}}, initial: {{count: 1, state: {{y: no}}}}}}
        time: {{end: on}}
    """)
    assert model.parameters["total"] == 2 ** len(names) - 1
    assert (model.end, model.columns[2]) == (2, "off.y.mean")


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        ("    death: 1 + shade", "    death: 1\n    death: 2", 23, ["twice", "line 22"]),
        ("death:", "deth:", 22, ["'deth'", "Did you mean 'death'?"]),
        ("death: 1 + shade", "death:", 22, ["no value"]),
        ("death: 1 + shade", "death: null", 22, ["no value"]),
        ("    death", "\tdeath", 22, ["tab", "spaces"]),
        ("    death", "   death", 22, ["line up"]),
        ("    death", "      death", 22, ["belongs under `species.NAME`"]),
        ("death: 1", "death 1", 22, ["colon"]),
        ("K: 10", "K:10", 2, ["space"]),
        ("count: 5", "count:5", 23, ["space after"]),
        ("{count: 5, state: {r: 1}}", "{count: 5, state: {r: 1}", 23, ["not closed"]),
        ("death: 1 + shade", "death: '1 + shade", 22, ["never closed"]),
        ("death: 1 + shade", "death: {rate: 1}", 22, ["one value"]),
        ("death: 1 + shade", "death: 2r", 22, ["2*r"]),
        ("death: 1 + shade", "death: 1 + shad", 22, ["Did you mean 'shade'?"]),
        ("death: 1 + shade", "death: __import__(os)", 22, ["no function"]),
        ("death: 1 + shade", "death: !!python/object/apply:os.getcwd []", 22, ["tags"]),
        ("death: 1 + shade", 'death: "\\e[31m"', 22, ["\\x1b"]),
        ("boundary: periodic", "boundary: periodical", 6, ["Did you mean 'periodic'?"]),
        ("[0, 4]", "[0, 0,5]", 10, ["Decimals take a point"]),
        ("[0, 4]", "0 to 4", 10, ["[low, high]"]),
        ("within: 3", "within: 3, include_self: maybe", 12, ["true or false"]),
        ("{b: 2, sd: 0.1}", "{b: 2*sd, sd: b}", 3, ["circle", "b -> sd -> b"]),
        ("K: 10", "K: 1,000", 2, ["thousands"]),
        ("K: 10", "model: predator_prey", 2, ["Did you mean 'predator-prey'?"]),
        ("K: 10", "prey: {}", 2, ["model: predator-prey"]),
        ("      rate: b\n", "", 15, ["`rate` is missing"]),
        ("Épicéas", "Note: this", 1, ["quotes"]),
        ("time:", "---\ntime:", 25, ["second document"]),
    ],
)
def test_a_slip_is_refused_with_file_line_and_rule(model_of, old, new, line, words):
    message = refusal(model_of, changed(PLANTS, old, new))
    assert f"scenario.yaml, line {line}" in message
    for word in words:
        assert word in message


@pytest.mark.parametrize(
    ("flow", "block"),
    [
        ("{rate: max(0, 4 - x)}", "rate: max(0, 4 - x)"),
        ("{rate: where(x > 1, 0, 0), species: a}", "rate: where(x > 1, 0, 0)"),
        (
            "[{rate: 1, offspring: {x: normal(min(x,1), sd=0.1)}}]",
            "rate: 1|offspring:|  x: normal(min(x, 1), 0.1)",
        ),
        ("{rate: 0,5}", "rate: 0.5"),
        ("{rate: 4 − x}", "rate: 4 - x"),
        ("{rate: “4 - x”}", "rate: 4 - x"),
    ],
)
def test_a_formula_in_braces_is_read_as_meant(model_of, flow, block):
    text = "time: {end: 1}\nspecies:\n a:\n  traits: {x: {range: [0, max(1, 2)]}}\n"
    text += "  initial: {count: 0}\n  birth: "
    model = model_of(text + flow)
    assert model.species[0].variables[0].high == 2
    assert fingerprint(model) == fingerprint(model_of(text + ("|" + block).replace("|", "\n    ")))


@pytest.mark.parametrize(
    "content",
    [
        codecs.BOM_UTF8 + PLANTS.encode(),
        PLANTS.encode("utf-16"),
        PLANTS.encode("utf-16-le"),
        codecs.BOM_UTF16_BE + PLANTS.encode("utf-16-be"),
        PLANTS.encode("cp1252"),
        PLANTS.replace("\n", "\r\n").encode(),
        PLANTS.replace("\n", "\r").encode(),
        PLANTS.replace(" ", "\u00a0").encode(),
        PLANTS.replace(": ", ":\t").replace("\n", " \t\n\t\n").encode(),
        PLANTS.rstrip().encode(),
        f"```yaml\n---\n{PLANTS}...\n```\n".encode(),
    ],
    ids=range(11),
)
def test_any_encoding_and_line_end_gives_the_same_model(model_of, tmp_path, content):
    (tmp_path / "saved.yaml").write_bytes(content)
    model = load(tmp_path / "saved.yaml")
    assert (fingerprint(model), model.description) == (fingerprint(model_of(PLANTS)), "Épicéas")


def test_anchors_and_merges_share_rules_between_species(model_of):
    model = model_of("""
        species:
          a: &common {death: 1, initial: {count: 3}}
          b: {<<: *common, death: 2}
        time: {end: 1}
    """)
    assert [(s.actions[-1].rate.text, s.initial[0].count) for s in model.species] == [("1", 3), ("2", 3)]


BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i}, ' * 9}]\n" for i in range(12))
TOWER = "a0: &a0 [x]\n" + "".join(f"a{i + 1}: &a{i + 1} [[[*a{i}]]]\n" for i in range(500))


@pytest.mark.parametrize(
    "text",
    [
        BOMB,
        TOWER,
        "K: " + "[" * 10_000 + "]" * 10_000,
        "K: " + "{a: " * 10_000,
        "- " * 10_000,
        "#" * 1_000_001,
        changed(PLANTS, "K: 10", "K: " + "(" * 10_000 + "1" + ")" * 10_000),
        changed(PLANTS, "every: 1", "every: 1e-12"),
        changed(PLANTS, "count: 5", "count: 1e18"),
        changed(PLANTS, "count: 5", "density: 1e308"),
        PLANTS + "limit: {grid: {r: {cells: 1e12}}}",
        PLANTS + "limit: {grid: {r: {cells: 1e3}, x: {cells: 1e3}, y: {cells: 1e3}}}",
        PLANTS + "run: {replicates: 1e12}",
        changed(PLANTS, "every: 1", "every: 1e-5") + "run: {replicates: 1e7}",
        PLANTS + "run: {step: 1e-12}",
        PLANTS + "output: {snapshots: {every: 1e-9}}",
    ],
    ids=range(16),
)
def test_an_outsized_input_is_refused_with_the_limit(model_of, text):
    assert "the limit is" in refusal(model_of, text)


@pytest.mark.parametrize("name", ["../x", "=1+1", "<script>", "[red]", "a.b"])
def test_a_name_that_is_not_a_word_is_refused(model_of, name):
    for text in (
        changed(PLANTS, "  plant:", f"  '{name}':"),
        changed(PLANTS, "b: 2", f"b: 2, '{name}': 1"),
        changed(PLANTS, "    death:", f"    observe: {{'{name}': 1}}\n    death:"),
    ):
        assert f"'{name}' cannot" in refusal(model_of, text)


@pytest.mark.parametrize("name", ["../x", "..", "a\\b", "/tmp/x"])
def test_the_name_of_a_scenario_cannot_lead_out_of_its_folder(model_of, name):
    assert "names a folder" in refusal(model_of, PLANTS, {"name": name})


def test_paths_with_spaces_and_accents_work_from_another_folder(tmp_path, monkeypatch):
    folder = tmp_path / "mes forêts" / "données"
    folder.mkdir(parents=True)
    (folder / "relevé 1.csv").write_text("x,y,r\n1,2,3\n")
    text = changed(PLANTS, "count: 5, state: {r: 1}", "file: données\\relevé 1.csv")
    (folder.parent / "été 1.yaml").write_text(text, encoding="utf-8")
    monkeypatch.chdir(folder)
    model = load("../été 1.yaml")
    assert (model.name, model.species[0].initial[0].states.tolist()) == ("été 1", [[1, 2, 3]])


def test_a_bare_name_means_ones_own_copy_but_never_old_results(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "logistic").mkdir()
    (tmp_path / "logistic" / "scenario.yaml").write_text(PLANTS, encoding="utf-8")
    assert load("logistic").description != "Épicéas"
    (tmp_path / "logistic.yaml").write_text(PLANTS, encoding="utf-8")
    assert load("logistic").description == "Épicéas"


def test_what_is_not_a_scenario_is_said_to_be_so(tmp_path):
    (tmp_path / "empty.yaml").write_text("# nothing\n")
    (tmp_path / "picture.yaml").write_bytes(b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR")
    assert "empty" in refusal(load, tmp_path / "empty.yaml")
    assert "plain text" in refusal(load, tmp_path / "picture.yaml")
    assert "folder" in refusal(load, tmp_path)
    assert "empty.yaml'?" in refusal(load, tmp_path / "emty.yaml")
    assert "Did you mean 'logistic'?" in refusal(load, "logistc")
