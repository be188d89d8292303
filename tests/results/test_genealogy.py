import csv
import itertools

import dendropy
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ibmsim
from ibmsim.figures import lineages
from ibmsim.results.genealogy import Genealogy
from tests.support.paths import advance, assert_mean, start

FAMILY = """
    parameters: {b: 1, d: 0.8, arrivals: 2, spores: 0.3, n: 10}
    species:
      plant:
        traits: {x: {}}
        birth:
          - rate: b
            mutation: {probability: 0.5, offspring: {x: "normal(x, 1)"}}
          - {rate: spores, species: spore}
        death: d
        immigration: {rate: arrivals, state: {x: 100}}
        initial: {count: n, state: {x: 0}}
      spore:
        birth: {rate: 0.5, species: plant, offspring: {x: -100}}
        death: d
        initial: {count: 0}
    time: {end: 4, every: 1}
    output: {genealogy: true}
    run: {seed: 1, replicates: 3}
"""


def invented(parents, alive):
    """Individual i is born at time i + 1, founders and immigrants too."""
    size, parents = len(parents), np.array(parents)
    death = np.where(alive, np.nan, size + 0.5)
    ids = 7 * np.arange(size)
    return Genealogy(
        ids, np.where(parents < 0, -1, 7 * parents), np.full(size, "a"), ids / 7 + 1, death, {}, size + 1.0
    )


def parting(genealogy, first, second):
    """When the lines of two individuals parted, by following each back."""

    def line(row):
        until = genealogy.end
        while row >= 0:
            yield row, until
            row, until = genealogy.parent_row[row], genealogy.birth[row]

    others = dict(line(second))
    return next((min(until, others[row]) for row, until in line(first) if row in others), 0.0)


def assert_tree_is(tree, genealogy):
    rows = {str(genealogy.id[row]): row for row in np.flatnonzero(genealogy.alive)}
    assert sorted(leaf.taxon.label for leaf in tree.leaf_node_iter()) == sorted(rows)
    for leaf in tree.leaf_node_iter():
        lengths = [node.edge_length or 0 for node in leaf.ancestor_iter(inclusive=True)]
        assert sum(lengths) == pytest.approx(genealogy.end)
    distance = tree.phylogenetic_distance_matrix() if len(rows) > 1 else None
    for a, b in itertools.combinations([leaf.taxon for leaf in tree.leaf_node_iter()][:40], 2):
        apart = genealogy.end - parting(genealogy, rows[a.label], rows[b.label])
        assert distance(a, b) == pytest.approx(2 * apart)


@given(st.lists(st.tuples(st.floats(0, 0.999), st.booleans()), min_size=1, max_size=12))
def test_newick_holds_the_times_at_which_lines_part(individuals):
    parents = [int(share * (i + 1)) - 1 for i, (share, _) in enumerate(individuals)]
    genealogy = invented(parents, [alive for _, alive in individuals])
    if genealogy.alive.any():
        assert_tree_is(
            dendropy.Tree.get(data=genealogy.newick(), schema="newick", rooting="force-rooted"), genealogy
        )
    else:
        assert genealogy.newick() == ""


def test_deep_lineages_need_no_recursion():
    size = 50_000
    assert invented(np.arange(size) - 1, np.ones(size, bool)).newick().count("(") == size - 1
    assert invented(np.arange(size) - 1, np.arange(size) == size - 1).newick() == f"{7 * (size - 1)}:50001.0;"


def test_a_run_writes_its_table_trees_and_figure(model_of, tmp_path):
    result = ibmsim.run(model_of(FAMILY), out=tmp_path / "out", workers=1)
    trees = dendropy.TreeList.get(path=result.folder / "genealogy.nwk", schema="newick")
    with open(result.folder / "genealogy.csv", encoding="utf-8") as file:
        table = list(csv.DictReader(file))
    assert len(trees) == 3
    for replicate, tree in enumerate(trees):
        genealogy = result.genealogy(replicate)
        assert_tree_is(tree, genealogy)
        rows = [row for row in table if row["replicate"] == str(replicate)]
        assert [float(row["birth"]) for row in rows] == genealogy.birth.tolist()
        plants = [float(row["state.x"]) for row in rows if row["species"] == "plant" and not row["death"]]
        assert sorted(plants) == sorted(result.snapshot(-1, replicate)["plant.x"])
        spores = [row for row in rows if row["species"] == "spore" and not row["death"] + row["state.x"]]
        assert len(spores) == result["spore.count"][replicate, -1]
    assert len(lineages.figures(result)["lineages"].axes) == 2


def recorded(model, seed=1):
    path = start(model, seed)
    advance(path, model)
    return Genealogy.of(model, path.records())


def test_only_ancestors_are_kept_and_each_lived_when_its_child_was_born(model_of):
    genealogy = recorded(model_of(FAMILY, {"time.end": 60, "parameters.d": 1.2, "parameters.arrivals": 200}))
    children = np.flatnonzero(genealogy.parent >= 0)
    parents = genealogy.parent_row[children]
    assert np.array_equal(genealogy.id[parents], genealogy.parent[children])
    assert (parents < children).all()
    assert (genealogy.birth[parents] < genealogy.birth[children]).all()
    assert not (genealogy.death[parents] < genealogy.birth[children]).any()
    assert set(np.flatnonzero(~genealogy.alive)) <= set(parents)
    assert set(genealogy.state["x"][genealogy.parent < 0]) <= {0, 100}
    assert set(genealogy.state["x"][children[genealogy.species[parents] == "spore"]]) == {-100}


def test_the_founders_with_descendants_are_as_many_as_kendall_says(model_of):
    changes = {"parameters.arrivals": 0, "parameters.spores": 0, "parameters.n": 200}
    model = model_of(FAMILY, changes)
    founders = [np.sum(recorded(model, seed).parent < 0) for seed in range(100)]
    right, wrong = (200 * (1 - d) / (1 - d * np.exp(-4 * (1 - d))) for d in (0.8, 0.84))
    assert_mean(founders, right, wrong)
