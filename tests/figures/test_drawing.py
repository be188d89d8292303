import io
import xml.etree.ElementTree as ElementTree

import matplotlib
import numpy as np
import pytest
from matplotlib.collections import EllipseCollection, PathCollection, QuadMesh
from PIL import Image

from ibmsim import figures
from ibmsim.errors import InputError
from ibmsim.figures import animation, selection, style
from ibmsim.figures.stand import radii
from ibmsim.formula.show import show
from tests.support.invented import Invented

AXES = {"x": {"range": [0, 56], "boundary": "periodic"}, "y": {"range": [0, 38]}, "z": {"range": [0, 20]}}
PLANTS = """
    name: plants
    species:
      tree:
        traits: {r: {range: [0.5, 1]}, dbh: {range: [10, 60]}}
        initial: {count: 10, state: {r: 1, dbh: 20}}
    time: {end: 10, every: 1}
"""
SHADE = "species.tree.interactions.shade.kernel"


@pytest.fixture
def plants(model_of):
    def made(axes=0, overrides=None, **options):
        space = {"space": dict(list(AXES.items())[:axes])} if axes else {}
        return Invented(model_of(PLANTS, space | (overrides or {})), **options)

    return made


def drawn(result):
    return dict(selection.figures(result))


def artists(figure, kind):
    return [each for each in figure.axes[0].collections if isinstance(each, kind)]


@pytest.mark.parametrize("command", ["run", "limit"])
@pytest.mark.parametrize("axes", [0, 1, 2, 3])
def test_runs_and_limits_get_the_same_figures(plants, axes, command):
    spatial = {"map", "space-trait", "space-trait-2"} if axes else set()
    assert drawn(plants(axes, command=command)).keys() == {"size", "traits", "trait-trait", *spatial}


def test_a_limit_that_is_uniform_in_space_has_no_map(plants):
    assert drawn(plants(2, command="limit", cells={"x": 1, "y": 1})).keys() == {
        "size",
        "traits",
        "trait-trait",
    }


def test_a_map_shows_everyone_where_they_are_at_equal_scales(plants):
    result = plants(2)
    figure = drawn(result)["map"]
    state = result.snapshot(0)
    np.testing.assert_array_equal(
        artists(figure, PathCollection)[0].get_offsets().T, [state["tree.x"], state["tree.y"]]
    )
    assert (figure.axes[0].get_aspect(), figure.axes[0].get_xlim()) == (1, (0, 56))


@pytest.mark.parametrize("options", [{"counts": (50_000, 50_000), "replicates": 1}, {"command": "limit"}])
def test_a_crowd_and_a_grid_are_maps_of_density(plants, options):
    result = plants(2, {"K": 10}, **options)
    (mesh,) = artists(drawn(result)["map"], QuadMesh)
    assert mesh.get_array().mean() == pytest.approx(result.counts[0] / (10 * 56 * 38))


@pytest.mark.parametrize(
    ("kernel", "radius"),
    [
        ("overlap(distance, dbh/20, other.dbh/20)", "dbh/20"),
        ("overlap(distance, other.dbh/5, 0.3)", "dbh/5"),
        ("overlap(distance, 2, 2)", "2"),
        ("overlap(distance/9, r, other.r)", None),
        ("exp(-distance/r)", None),
    ],
)
def test_the_radius_is_what_overlap_is_given(plants, kernel, radius):
    found = radii(plants(2, {SHADE: kernel}).model)
    assert {name: show(expr).replace(" ", "") for name, expr in found.items()} == (
        {"tree": radius} if radius else {}
    )


def test_discs_have_their_true_size_and_wrap_round_periodic_edges(plants):
    result = plants(2, {SHADE: "overlap(distance, dbh/5, other.dbh/5)"})
    figure, state = drawn(result)["stand"], result.snapshot(0)
    (discs,) = artists(figure, EllipseCollection)
    radius = state["tree.dbh"] / 5
    crossing = np.sum((state["tree.x"] < radius) | (state["tree.x"] > 56 - radius))
    assert crossing > 0
    assert len(discs.get_offsets()) == 40 + crossing
    np.testing.assert_allclose(discs.get_widths()[:40], 2 * radius)


def test_many_snapshots_make_a_heat_map_and_two_a_band(plants):
    assert artists(drawn(plants(overrides={"output.snapshots.every": 1}))["traits"], QuadMesh)
    assert not artists(drawn(plants())["traits"], QuadMesh)


def test_extinct_and_stopped_results_say_so(plants):
    made = drawn(plants(2, counts=(0, 0), status="capped"))
    for name in ("size", "traits", "map"):
        assert b"nobody" in style.render(made[name], "svg")
        assert "(capped)" in made[name].get_suptitle()


def test_the_replicate_shown_is_one_that_survived_and_is_named(plants):
    result = plants(2)
    result.series["tree.count"][0, -1] = 0
    figure = drawn(result)["map"]
    assert "replicate 1 (the first to survive)" in figure.get_suptitle()
    assert artists(figure, PathCollection)[0].get_offsets()[0, 0] == result.snapshot(0, 1)["tree.x"][0]


def test_every_format_is_written_repeatably_and_names_stay_text(model_of, tmp_path):
    name = "$x^{ <b> & $"
    result = Invented(
        model_of(f"name: '{name}'\nspecies: {{_a: {{initial: {{count: 1}}}}}}\ntime: {{end: 1}}")
    )
    settings = dict(matplotlib.rcParams)
    png, svg, pdf = figures.draw(result, tmp_path, ("png", "SVG", "pdf"))
    assert Image.open(io.BytesIO(png.read_bytes())).width > 600
    assert ElementTree.parse(svg).getroot().tag.endswith("svg")
    assert b"/Type3" not in pdf.read_bytes()
    before = [path.read_bytes() for path in (png, svg, pdf)]
    assert [path.read_bytes() for path in figures.draw(result, tmp_path, style.FORMATS)] == before
    assert dict(matplotlib.rcParams) == settings
    assert drawn(result)["size"].legends[0].get_texts()[0].get_text() == "_a"
    with pytest.raises(InputError, match="png, svg, pdf"):
        figures.draw(result, tmp_path, ["jpg"])


@pytest.mark.parametrize("axes", [0, 2])
def test_an_animation_has_a_frame_for_each_snapshot(plants, axes):
    overrides = {
        "output.snapshots": [0, 5, 10],
        "species.tree.traits.r": None,
        "species.tree.initial.state.r": None,
    }
    assert Image.open(io.BytesIO(animation.animate(plants(axes, overrides)))).n_frames == 3


STATUS = {
    "species.tree.traits.status": {"values": ["well", "sick"]},
    "species.tree.initial.state.status": "well",
}


@pytest.mark.parametrize("command", ["run", "limit"])
def test_a_category_is_never_drawn_as_a_number(plants, command):
    made = drawn(plants(1, STATUS, command=command))
    assert {"categories", "by-category"} < made.keys()
    labels = {label for f in made.values() for a in f.axes for label in (a.get_xlabel(), a.get_ylabel())}
    assert "status" not in labels


def test_a_map_is_coloured_by_status(plants):
    result = plants(2, STATUS)
    colours = artists(drawn(result)["map"], PathCollection)[0].get_facecolors()
    expected = [style.colour(int(name == "sick")) for name in result.snapshot(0)["tree.status"]]
    np.testing.assert_allclose(colours, matplotlib.colors.to_rgba_array(expected))


def test_a_gridded_map_takes_the_colour_of_the_status_present(plants):
    figure = drawn(plants(2, STATUS, command="limit", cells={"r": 2, "dbh": 2}))["map"]
    for index, axes in enumerate(figure.axes):
        ink = (1 - axes.collections[0].get_array()).sum(axis=(0, 1))
        expected = 1 - np.array(matplotlib.colors.to_rgb(style.colour(index)))
        np.testing.assert_allclose(ink / ink.sum(), expected / expected.sum())
