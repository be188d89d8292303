"""Write the functions of `state` that depend on a model's rates and columns."""

from collections.abc import Iterable, Mapping

from ibmsim.formula.emit import Emitter, declare_tables
from ibmsim.formula.tree import Expr, names, walk
from ibmsim.formula.written import Formula
from ibmsim.model.events import Schedule, Threshold
from ibmsim.simulation.counts.effect_source import effect_source
from ibmsim.simulation.counts.plan import Plan
from ibmsim.simulation.counts.state import Counts
from ibmsim.simulation.environment.source import FIXED, environment_source, level_sources
from ibmsim.simulation.passages import passage_source, passages_use_time

_IMPORTS = [
    "from ibmsim.simulation.compiled.block import inlined, pick",
    "from ibmsim.simulation.counts.engine import propensity",
    "from ibmsim.simulation.counts.state import OVER_BOUND",
]
# Compiled in, so that loops over them unroll.
_FIXED = (
    "size", "thresholds", "first_timed", "channels", "passages", "watched", "channel_event", "channel_actor",
    "removes_actor", "removes_partner", "partner_sum", "counter", "first_source", "last_source", "skips_self",
)  # fmt: skip


def generate(plan: Plan) -> tuple[str, Counts]:
    """The source, which no value of a parameter changes, and the block that holds the numbers."""
    writer = _Writer(plan)
    lines = [*_IMPORTS, *writer.flags(), *writer.load(), *writer.weigh(), *writer.change(), *writer.thin()]
    lines += writer.record() + effect_source(plan, writer.emitter)
    lines += passage_source(plan.model, writer.emitter, writer.counted_columns())
    lines += writer.load_sums() + environment_source(
        plan.environment, writer.emitter, writer.counted_columns()
    )
    tables = plan.tables(writer.emitter.constants)
    fixed = {name: getattr(tables, name) for name in (*_FIXED, *FIXED)}
    fixed = {name: x if isinstance(x, int) else tuple(x.tolist()) for name, x in fixed.items()}
    return "\n".join([*lines, declare_tables(plan.model.tables) + f"FIXED = {fixed}"]), tables


class _SharingEmitter(Emitter):
    """Refers to the formulas in `shared` by the variables that hold them."""

    def __init__(self, parameters: Mapping[str, float]) -> None:
        super().__init__(parameters)
        self.shared: dict[Expr, str] = {}

    def source(self, expr: Expr, bindings: Mapping[str, str]) -> str:
        return self.shared.get(expr) or super().source(expr, bindings)


class _Writer:
    def __init__(self, plan: Plan) -> None:
        self.plan, self.model, self.compartments = plan, plan.model, plan.compartments
        self.emitter = _SharingEmitter(plan.model.parameters)
        self.K = self.emitter.number(plan.model.K)
        self.bindings = {"t": "t"} | {c.name: f"n{i}" for i, c in enumerate(plan.compartments.all)}
        self.bindings |= level_sources(plan.environment)
        self.entries = range(plan.size + len(plan.counters))
        self.counts = "".join(f"n{i}, " for i in self.entries)
        self.fixed = [channel.change for channel in plan.channels if channel.change is not None]
        self.steady = sum(not channel.timed for channel in plan.channels)
        self.edges = "".join(f"e{e}, " for e in range(self.steady or 1))

    def flags(self) -> list[str]:
        plan, triggers = self.plan, {type(event.trigger) for event in self.plan.events}
        timed, timed_passages = (
            self.steady < len(plan.channels) or bool(self.model.environment),
            passages_use_time(self.model),
        )
        flags = {
            "EFFECTS": len(self.fixed) < len(plan.channels),
            "PARTNERS": any(event.partner for event in plan.events),
            "TIMED": timed,
            "SCHEDULES": Schedule in triggers,
            "THRESHOLDS": Threshold in triggers,
            "PASSAGES": bool(self.model.passages),
            "TIMED_PASSAGES": timed_passages,
            "PAUSES": timed or timed_passages or bool(triggers - {Formula}),
        }
        return [f"{name} = {value}" for name, value in flags.items()]

    def load(self) -> list[str]:
        return ["@inlined", "def load(s):", f"    return {''.join(f's.counts[{i}], ' for i in self.entries)}"]

    def weigh(self) -> list[str]:
        lines = ["@inlined", "def weigh(s, counts):", f"    {self.counts}= counts", "    e0 = 0.0"]
        fixed = f"e{len(self.fixed) - 1}" if self.fixed else "0.0"
        lines += self._cumulated(range(self.steady))
        return [*lines, f"    return ({self.edges}), {fixed}, e{max(self.steady - 1, 0)}"]

    def thin(self) -> list[str]:
        timed = range(self.steady, len(self.plan.channels))
        if not timed:
            return ["def thin(s, t, point):", "    return s.channels"]
        passed = " + ".join(f"int(e{e} <= point)" for e in timed)
        lines = ["def thin(s, t, point):", f"    {self.counts}= load(s)", *self._cumulated(timed)]
        lines.append(f"    if e{timed[-1]} > s.ceiling and not s.fault: s.fault = OVER_BOUND")
        return [*lines, f"    return {timed[0]} + {passed}"]

    def _cumulated(self, indices: range) -> list[str]:
        channels = [self.plan.channels[e] for e in indices]
        lines = self._share((channel.actor, channel.rate) for channel in channels)
        for e, channel in zip(indices, channels, strict=True):
            n = self.K if channel.actor is None else f"n{channel.actor}"
            rate, before = self.emitter.source(channel.rate, self.bindings), f"e{e - 1} + " * (e > indices[0])
            lines.append(f"    e{e} = {before}propensity(s, {n}, {rate}, {e})")
        self.emitter.shared = {}
        return lines

    def _share(self, formulas: Iterable[tuple[int | None, Expr]]) -> list[str]:
        """Work out once each interaction that the formulas of these actors use."""
        lines, shared = [], self.emitter.shared
        for actor, expr in formulas:
            parts = set(walk(expr))
            for one in () if actor is None else self.compartments.species(actor).interactions:
                for divided in (False, True):
                    value = self.compartments.interaction(one, actor or 0, divided)
                    if value in parts and value not in shared and names(value):
                        lines.append(f"    i{len(shared)} = {self.emitter.source(value, self.bindings)}")
                        shared[value] = f"i{len(shared)}"
        return lines

    def change(self) -> list[str]:
        lines = ["@inlined", "def change(s, counts, edges, point):"]
        lines.append(f"    ({self.counts}), ({self.edges}) = counts, edges")
        for i in self.entries:
            # Events are told apart without a jump, which would be guessed wrong half the time.
            steps = [change.get(i, 0.0) for change in self.fixed] or [0.0]
            after = {step: f"n{i} + {step}" if step else f"n{i}" for step in steps}
            lines.append(f"    n = {after[steps[-1]]}")
            for e in reversed(range(len(steps) - 1)):
                if steps[e] != steps[e + 1]:
                    lines.append(f"    n = pick(point < e{e}, {after[steps[e]]}, n)")
            lines.append(f"    s.counts[{i}] = n{i} = n")
        return [*lines, f"    return ({self.counts}), {' + '.join(f'n{i}' for i in range(self.plan.size))}"]

    def load_sums(self) -> list[str]:
        lines = ["@inlined", "def load_sums(s):", f"    {self.counts}= load(s)"]
        for k, (_, one) in enumerate(self.plan.environment.sums):
            value = self.compartments.interaction(one, None, divided=True)
            lines.append(f"    s.environment_sums[{k}] = {self.emitter.source(value, self.bindings)}")
        return lines

    def counted_columns(self) -> dict[str, str]:
        """The source of each column that a passage may read."""
        columns = {one.column: self.bindings[one.name] for one in self.model.environment}
        compartments = self.compartments

        def count(members: Iterable[int]) -> str:
            return f"({' + '.join(f's.counts[{c}]' for c in members)})"

        for species, members in zip(self.model.species, compartments.of_species, strict=True):
            columns[f"{species.name}.count"] = count(members)
            columns[f"{species.name}.density"] = f"({count(members)} / {self.K})"
            for v, trait in enumerate(species.variables):
                for index, value in enumerate(trait.values):
                    alike = (c for c in members if compartments.all[c].values[v] == index)
                    columns[f"{species.name}.{trait.name}.{value}"] = count(alike)
        return columns | {column: count([i]) for column, i in self.plan.counter_columns().items()}

    def record(self) -> list[str]:
        cells = self.counted_columns()
        cells |= {f"passage.{one.name}": f"s.passed[{p}]" for p, one in enumerate(self.model.passages)}
        lines = ["def record(s, row, t):", f"    {self.counts}= load(s)"]
        for species, members in zip(self.model.species, self.compartments.of_species, strict=True):
            for name, formula in species.observe.items():
                each = {c: self.compartments.seen_by(formula.expr, c, divided=True) for c in members}
                lines += self._share(each.items())
                parts = (
                    f"(n{c} * {self.emitter.source(f, self.bindings)} if n{c} else 0.0)"
                    for c, f in each.items()
                )
                cells[f"{species.name}.{name}"] = f"({' + '.join(parts)}) / {self.K}"
        self.emitter.shared, columns = {}, self.model.columns
        return lines + [
            f"    s.rows[row * {len(columns)} + {c}] = {cells[name]}" for c, name in enumerate(columns)
        ]
