"""Work out the portable state from a checkpoint of format 1, which holds only an engine's memory.

The names and layouts here are those of release 1.0.0. They must not follow changes to the engines.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ibmsim.execution.task import Recipe
from ibmsim.formula.evaluate import Floats
from ibmsim.model.population import PopulationModel
from ibmsim.model.predator_prey import PredatorPreyModel
from ibmsim.process import Arrays, progress_arrays
from ibmsim.simulation.portable import Individuals, population_arrays, predator_arrays

Nodes = dict[str, dict[str, list[Floats]]]  # by species and variable: what the nodes may have been
_FAULT = 4  # the status of a path of individuals that has failed
_CAPPED = 1  # the one fault of predators that is no failure
_DRAWN = 2  # the kind of a status whose duration is drawn on entry


def portable(recipe: Recipe, saved: Arrays, nodes: Callable[[], Nodes]) -> Arrays:
    """Empty for a superprocess whose grid cannot be told."""
    model = recipe.model
    if isinstance(model, PredatorPreyModel):
        return _predators(model, saved)
    if recipe.method == "superprocess":
        return _superprocess(saved, nodes())
    if recipe.method:
        return _substitution(model, saved)
    if "staged" in saved:
        return _progress(saved, saved["time"], saved["status"] == _FAULT) | _individuals(model, saved)
    counts = [Individuals(int(count)) for count in saved["counts"]]
    return _progress(saved, saved["time"], saved["fault"] > 0) | population_arrays(model, counts)


def _progress(saved: Arrays, time: Any, failed: Any) -> Arrays:
    """What every compiled engine kept."""
    words = [saved[f"random_{name}"] for name in ("a", "b", "c", "count")]
    return progress_arrays(float(time), int(saved["events"]), int(saved["proposals"]), words, bool(failed))


def _individuals(model: PopulationModel, saved: Arrays) -> Arrays:
    """`staged` has a row for each individual, species by species."""
    first_sum, counts = saved["first_frozen"], saved["total"][: len(model.species)]
    coupled, genealogy = first_sum[-1] > 0, model.genealogy
    sums, since, clock, node = _columns(saved)
    rows = saved["staged"].reshape(-1, int(saved["width"]))
    parts = np.split(rows, np.cumsum(counts * saved["stored"][: len(counts)]))
    interactions = [one.name for species in model.species for one in species.interactions]
    everyone = []
    for index, (species, part) in enumerate(zip(model.species, parts, strict=False)):
        if saved["stored"][index] and len(part) != counts[index]:
            raise ValueError("rows are missing")
        one = Individuals(int(counts[index]), [part[:, c] for c in range(len(species.variables))])
        if genealogy:
            one.ids = saved["node_serial"][part[:, node].astype(np.int64)]
        if species.dynamics:
            one.absorbed = part[:, clock] < 0
            one.clock = np.where(one.absorbed, -1 - part[:, clock], part[:, clock])
        for c, q in enumerate(saved["frozen"][first_sum[index] : first_sum[index + 1]], sums):
            one.sums[interactions[q]], one.since = part[:, c], part[:, since]
        if coupled and saved["begun"]:
            one.count_at_step = int(saved["step_total"][index])
        everyone.append(one)
    return population_arrays(model, everyone) | (_genealogy(saved, sums) if genealogy else {})


def _columns(saved: Arrays) -> tuple[int, int, int, int]:
    """Where a row's sums begin, and where it has their time, its clock and its node in the genealogy.

    A row had its variables, its sums twice, its drifts if it was extrapolated along them, then those three.
    """
    species = int(saved["species"])
    motions, sums = np.diff(saved["first_motion"]), np.diff(saved["first_frozen"])
    variables = int(saved["variables"][:species].max())
    has_pairs = (saved["term_sum"][: int(saved["terms"])] >= 0).any()
    smooth = (saved["stepped"][:species][motions > 0] == 1).all() and not saved["absorbed"][:species].any()
    extrapolated = sums.any() and has_pairs and smooth and sums[motions > 0].all()
    since = variables + 2 * int(sums.max()) + (int(motions.max()) if extrapolated else 0)
    clock = since + int(sums.any())
    return variables, since, clock, clock + int(motions.any())


def _genealogy(saved: Arrays, variables: int) -> Arrays:
    """The living and their ancestors."""
    nodes = int(saved["nodes"])
    held = np.flatnonzero(saved["node_holders"][:nodes])
    arrays = {name: saved[f"node_{name}"][held] for name in ("species", "birth", "death")}
    arrays["id"] = saved["node_serial"][held]
    arrays["parent"] = np.append(saved["node_serial"][:nodes], -1)[saved["node_parent"][held]]
    arrays["state"] = saved["node_state"][: nodes * variables].reshape(nodes, variables)[held]
    return {f"genealogy.{name}": array for name, array in (arrays | {"next_id": saved["born"]}).items()}


def _predators(model: PredatorPreyModel, saved: Arrays) -> Arrays:
    """Each status had a stretch of `entered`, in which a negative sign marked those who had left."""
    entered, durations = [], []
    for first, end, kind in zip(saved["first"], saved["end"], saved["kinds"], strict=True):
        present = first + np.flatnonzero(~np.signbit(saved["entered"][first:end]))
        entered.append(saved["entered"][present])
        durations.append(saved["due"][present] if kind == _DRAWN else None)
    fast_time = float(max(saved["clock"], saved["recorded"]))
    time = fast_time / (model.prey.scale / model.predator.scale)
    progress = _progress(saved, time, saved["fault"] > _CAPPED)
    return progress | predator_arrays(fast_time, int(saved["prey"]), entered, durations)


def _substitution(model: PopulationModel, saved: Arrays) -> Arrays:
    """`traits.N` had a row for each strain of species N, and `mass` those of all species in turn."""
    events, proposals, _, extinction = saved["counts"].tolist()
    arrays = progress_arrays(saved["times"][0], events, proposals, saved["random"][:4])
    arrays |= {"coexistence": saved["coexistence"], "extinction": np.array(bool(extinction))}
    mass = saved["mass"]
    for index, species in enumerate(model.species):
        traits = saved[f"traits.{index}"]
        arrays[f"species/{species.name}/mass"], mass = np.split(mass, [len(traits)])
        for name, values in zip(species.variable_names, traits.T, strict=True):
            arrays[f"species/{species.name}/state/{name}"] = values
    return arrays


def _superprocess(saved: Arrays, nodes: Nodes) -> Arrays:
    """`mass` had the grids of all species in turn, but not their nodes: those must fit its length."""
    keys = [(species, name) for species, axes in nodes.items() for name in axes]
    fitting = []
    for choice in itertools.product(*(nodes[species][name] for species, name in keys)):
        chosen = dict(zip(keys, choice, strict=True))
        shapes = {species: [len(chosen[species, name]) for name in axes] for species, axes in nodes.items()}
        if sum(map(math.prod, shapes.values())) == len(saved["mass"]):
            fitting.append((chosen, shapes))
    if len(fitting) != 1:
        return {}
    (chosen, shapes), mass = fitting[0], saved["mass"]
    arrays = progress_arrays(saved["times"][0], 0, 0, saved["random"][:4])
    arrays |= {"noise_until": saved["times"][1], "at_edge": saved["at_edge"]}
    for species, shape in shapes.items():
        own, mass = np.split(mass, [math.prod(shape)])
        arrays[f"species/{species}/mass"] = own.reshape(shape)
    return arrays | {f"species/{species}/nodes/{name}": x for (species, name), x in chosen.items()}


def superprocess_nodes(recipe: Recipe, edges: Arrays) -> Nodes:
    """From the edges in a snapshot. The atoms, values that hold mass exactly, follow from the model."""
    process: Any = recipe.process()
    nodes: Nodes = {}
    for one in process.system.populations:
        own = nodes[one.species.name] = {}
        for name, axis in one.axes.items():
            known = edges.get(f"{one.species.name}.{name}.edges", np.empty(0))
            own[name] = [np.r_[x, axis.atoms] for x in _centres(known)] if axis.cells else [axis.atoms]
    return nodes


def _centres(edges: Floats) -> list[Floats]:
    """The even grids that fit: a snapshot could add an empty cell at either end, and end cells be halves."""
    found = []
    for below, above in itertools.product((0, 1), repeat=2):
        own = edges[below : len(edges) - above]
        if len(own) < 2:
            continue
        on_ends, tolerance = np.linspace(own[0], own[-1], len(own) - 1), 1e-6 * (own[-1] - own[0]) / len(own)
        if np.abs(own - np.linspace(own[0], own[-1], len(own))).max() <= tolerance:
            found.append((own[1:] + own[:-1]) / 2)
        elif np.abs(own[1:-1] - (on_ends[1:] + on_ends[:-1]) / 2).max() <= tolerance:
            found.append(on_ends)
    return found
