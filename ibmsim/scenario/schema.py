"""The keys of a scenario, their defaults and their descriptions. Formulas are still text here."""

from typing import Annotated, Any, Literal, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, WithJsonSchema, model_validator

T = TypeVar("T")


def _listed(value: Any) -> Any:
    """One entry may stand for a list of one."""
    return value if isinstance(value, list) else [value]


def _snapshots(value: Any) -> Any:
    return value if value == "every" or isinstance(value, dict) else _listed(value)


def _times(value: Any) -> Any:
    return value if isinstance(value, dict) else _listed(value)


Text = Annotated[str, WithJsonSchema({"type": ["string", "number"]})]  # a formula, a law or a label
Range = Annotated[list[Text], Field(min_length=2, max_length=2)]
Named = Annotated[dict[str, T], BeforeValidator(lambda value: {} if value is None else value)]
OneOrMore = Annotated[list[T], BeforeValidator(_listed), Field(json_schema_extra={"one-or-more": True})]


def key(description: str, default: Any = None, **options: Any) -> Any:
    """Declare a key of a section. A default of `...` makes it required."""
    return Field(default, description=description, **options)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _nothing_left_blank(cls, value: Any) -> Any:
        """A blank rate is a slip, not a zero: give it a value that no key accepts."""
        if isinstance(value, dict):
            return {k: BLANK if v is None and k not in BLANK_KEYS else v for k, v in value.items()}
        return {} if value is None and cls in BLANK_SECTIONS else value


BLANK = object()
BLANK_KEYS = (
    "description", "parameters", "space", "traits", "interactions", "observe", "run", "limit", "output",
    "seed", "events", "passages", "environment", "functions",
)  # fmt: skip


class Time(Section):
    start: Text | None = key("The time at which the run starts, such as a year. Default: 0.")
    end: Text = key("The time at which the run ends.", ...)
    every: Text | None = key("The time between recorded rows. Default: a hundredth of the run.")


class Run(Section):
    seed: Text | None = key("A whole number from 0 up that fixes the random numbers. Default: a fresh one.")
    replicates: Text = key("The number of independent runs.", "1")
    first: Text | None = key("The number of the first replicate, to run a later one again. Default: 0.")
    step: Text | None = key("The largest time step, for dynamics that need one. Default: from the rates.")
    max_individuals: Text | None = key("The run stops above this number. Default: what fits in memory.")


class Grid(Section):
    cells: Text | None = key("The number of cells along this variable. Default: refined to within 0.5%.")
    range: Range | None = key("[low, high] of the grid. Needed for an unbounded variable.")


Method = Literal["density", "superprocess", "substitution", "canonical", "local", "moments", "fluctuations"]


class Limit(Section):
    method: Method | None = key("Which limit to solve. Default: the one that `scaling` leads to.")
    grid: Named[Grid] = key("The grid, by variable.", {})
    step: Text | None = key("The solver's largest time step. Default: automatic.")
    closure: Annotated[list[Text], Field(min_length=3, max_length=3)] = key(
        "The three weights of the power-2 closure, for the method `moments`.", ["4", "1", "1"]
    )


class Every(Section):
    every: Text = key("The time between snapshots.", ...)


class Output(Section):
    snapshots: Annotated[list[Text] | Every | Literal["every"] | None, BeforeValidator(_snapshots)] = key(
        "When to store the whole state: a list of times, {every: interval}, or the word `every` for each "
        "recorded row. Default: the first and the last time."
    )
    genealogy: bool = key("Whether to record the ancestry of the living.", False)


class Variable(Section):
    range: Range = key("[low, high]. An end of a trait may be .inf or -.inf.", ["-.inf", ".inf"])
    boundary: Literal["closed", "periodic", "absorbing"] = key(
        "At the ends, `closed` reflects and draws again, `periodic` wraps, `absorbing` kills.", "closed"
    )


class Trait(Variable):
    values: list[Text] | None = key("Instead of `range`: the names of the categories, as in [female, male].")
    whole: bool | None = key("Whether it takes whole numbers only: a stage, a parasite load.")


BLANK_SECTIONS = (Variable, Trait, Run, Limit, Output)


class Interaction(Section):
    kernel: Text = key("What one neighbour adds: a formula of variables, other.VARIABLE and distance.", ...)
    source: Text | None = key("The species summed over. Default: the individual's own.", alias="with")
    within: Text | None = key("Only individuals up to this distance count. Default: all.")
    include_self: bool = key("Whether the individual itself counts.", False)


class Mutation(Section):
    probability: Text = key("The probability that a child mutates.", ...)
    offspring: dict[str, Text] = key("The law of each variable that mutates; formulas see the parent.", ...)


class Child(Section):
    count: Text | None = key(
        "The size of the litter: a whole number, a formula or a discrete law. Default: 1."
    )
    species: Text | None = key("The child's species. Default: the parent's.")
    offspring: dict[str, Text] = key("The law of each variable that the child does not copy.", {})
    dispersal: Text | None = key("The law of the distance that the child moves, in a uniform direction.")
    mutation: Mutation | None = key("A further change that only some children undergo.")


class Rated(Section):
    rate: Text = key("Births per individual and unit of time.", ...)


class Birth(Child, Rated):
    pass


class Repeated(Section):
    first: Text = key("The first time.", ..., alias="from")
    every: Text = key("The time between two.", ...)
    until: Text | None = key("None comes after this time. Default: the end.")


Times = Annotated[list[Text] | Repeated | None, BeforeValidator(_times)]


class Partner(Section):
    source: Text = key("The interaction whose individuals it is drawn from, by kernel.", ..., alias="from")
    set: dict[str, Text] = key(
        "New values of the partner's variables. Its old ones are partner.VARIABLE.", {}
    )
    become: Text | None = key("The species that the partner turns into.")
    die: bool | None = key("Whether the partner is removed.")


class Event(Section):
    rate: Text | None = key("How often it happens, per individual and unit of time.")
    at: Times = key("Instead of `rate`: a list of times, or {from, every, until}.")
    probability: Text | None = key("With `at`: the chance that an individual takes part. Default: 1.")
    when: Text | None = key("Instead of `rate`: it happens as this condition on the individual turns true.")
    partner: Partner | None = key("Another individual that takes part: the prey, the mate.")
    draw: dict[str, Text] = key("Named laws, drawn once per event, for its other formulas.", {})
    set: dict[str, Text] = key("A law or a formula for each variable that changes.", {})
    move: Text | None = key("The law of the distance that the individual moves, in a uniform direction.")
    become: Text | None = key("The species that the individual turns into.")
    die: bool | None = key("Whether the individual is removed.")
    birth: OneOrMore[Child] = key("A child or a litter, or a list of them.", [])
    release: dict[str, Text] = key(
        "What it adds to each variable of the environment, before dividing by K.", {}
    )


class Dynamics(Section):
    drift: Text | None = key("The change per unit of time: dX = drift dt + noise dB.")
    noise: Text | None = key("The factor of the Brownian motion, in Itô's sense: sqrt(2*D) for diffusion D.")


class Immigration(Section):
    rate: Text | None = key("Arrivals per unit of time, of K and of volume. May depend on t.")
    at: Times = key("Instead of `rate`: the times of arrival, as a list or {from, every, until}.")
    count: Text | None = key("How many arrive together: a number, a formula or a discrete law. Default: 1.")
    state: dict[str, Text] = key("The law of each variable on arrival. An axis left out is uniform.", {})


class Initial(Section):
    count: Text | None = key("The number of individuals in this group.")
    density: Text | None = key("Instead of `count`: count = K × its integral over space.")
    state: dict[str, Text] = key("The law of each variable. An axis left out is uniform.", {})
    file: Text | None = key("Instead of a group: a census (text or .xlsx), or the folder of a run.")
    sheet: Text | None = key("The sheet of an .xlsx census. Needed if several hold data.")
    replicate: Text | None = key("Of a run's folder: the replicate to take. Default: 0.")
    snapshot: Text | None = key("Of a run's folder: the time of the snapshot. Default: the last.")
    species: Text | None = key("Of a run's folder: whose individuals to take. Default: this species'.")
    columns: dict[str, Text] = key("Each variable as a formula of columns. Default: its namesake.", {})
    where: Text | None = key('Only rows where this holds are kept: dbh > 0 and status == "alive".')


class Species(Section):
    traits: Named[Trait] = key("The individual's own variables, by name: size, age, phenotype.", {})
    interactions: Named[Interaction] = key("Named sums over individuals: (1/K) Σ kernel.", {})
    birth: OneOrMore[Birth] = key("One way to give birth, or a list of them.", [])
    death: Text | None = key("Deaths per individual and unit of time.")
    events: Named[Event] = key("What else individuals do, by name: infect, divide, hunt, mate.", {})
    dynamics: dict[str, Dynamics] = key("How each axis or trait changes during life.", {})
    immigration: OneOrMore[Immigration] = key("Arrivals from outside: one source, or a list.", [])
    initial: OneOrMore[Initial] = key("Who is there at the start: a group, a census, or a list of them.", ...)
    observe: Named[Text] = key("Further columns: each formula f is recorded as Σ f / (K × volume).", {})


class Sum(Section):
    kernel: Text = key("What one individual adds: a formula of other.VARIABLE.", ...)
    source: Text = key("The species summed over.", ..., alias="with")


class Jump(Section):
    rate: Text | None = key("How often it happens, per unit of time.")
    at: Times = key("Instead of `rate`: a list of times, or {from, every, until}.")
    to: Text = key("The new value: a formula or a law.", ...)


class Environment(Section):
    initial: Text = key(
        "The value at the start: a number or a law, and in a field a formula of the axes.", ...
    )
    interactions: Named[Sum] = key("Named sums over a species: (1/K) Σ kernel, in a field per volume.", {})
    drift: Text | None = key("The change per unit of time: dE = drift dt + noise dB.")
    noise: Text | None = key("The factor of the Brownian motion, in Itô's sense.")
    range: Range = key("[low, high]. The variable is reflected at the ends.", ["-.inf", ".inf"])
    jumps: OneOrMore[Jump] = key("Sudden changes: one kind, or a list.", [])
    cells: dict[str, Text] | None = key("Makes it a field: the number of cells along each axis.")
    diffusion: Text | None = key("Of a field: its diffusion coefficient D.")
    velocity: dict[str, Text] = key("Of a field: the speed at which it is carried along each axis.", {})


class Function(Section):
    of: OneOrMore[Text] = key("The names of its arguments; with `file`, one or two columns.", [])
    formula: Text | None = key("A formula of the arguments, the parameters and other functions.")
    points: list[list[Text]] | None = key("Instead of `formula`: [[x, y], ...], joined by lines.")
    file: Text | None = key("Instead of `formula`: a table, as text or .xlsx, relative to the scenario.")
    value: Text | None = key("The column of `file` that holds the values, or a formula of its columns.")
    sheet: Text | None = key("The sheet of an .xlsx table. Needed if several hold data.")
    where: Text | None = key('Only rows of `file` where this holds are read: sex == "female".')
    raster: Text | None = key("Instead of `formula`: an ESRI ASCII grid or a GeoTIFF, read as NAME(x, y).")
    between: Literal["linear", "step"] | None = key(
        "`linear` joins values by lines, and `step` holds each up to the next point. "
        "Default: `linear`, and for a raster `step`."
    )
    outside: Literal["error", "hold", "repeat"] | None = key(
        "Beyond the ends, `error` stops, `hold` keeps the nearest value, `repeat` starts again. "
        "Default: `error`."
    )
    missing: Text | None = key("The value of NODATA cells, and of gaps in a table. Default: an error.")


class Passage(Section):
    when: Text = key(
        "A condition on t and on counts, such as dodo.count == 0. Its first time is recorded.", ...
    )
    stop: bool = key("Whether the replicate ends there.", False)


class Scaling(Section):
    regime: Literal["large-population", "small-mutations", "rare-mutations", "trait-substitution"] = key(
        "How the rules change as K grows, and so which limit they have.", "large-population"
    )
    eta: Text | None = key("Small and rare mutations: turnover grows as K^eta, with eta in (0, 1].")
    turnover: Text | None = key("Small and rare mutations: the factor of K^eta, by state. Default: 1.")
    mutation_scale: Text | None = key("Trait substitution: the factor on mutation. Default: K^-1.5.")


class Prey(Section):
    scale: Text = key("K1: prey per unit of density.", ...)
    initial: Text = key("The density of prey at time 0.", ...)
    birth: Text = key("Births per prey and unit of slow time. May depend on `prey`, the density.", "0")
    death: Text = key("Deaths per prey and unit of slow time, besides predation. May use `prey`.", "0")


class Status(Section):
    time: Text | None = key("The law of the duration, on the fast clock. May depend on `prey`.")
    hazard: Text | None = key("Instead of `time`: the rate of ending, a formula of `age` and `prey`.")
    birth: Text = key("Births per predator and unit of slow time, a formula of `age`.", "0")
    death: Text = key("Deaths per predator and unit of slow time, a formula of `age`.", "0")


class Predator(Section):
    scale: Text = key("K2: predators per unit of density. The fast clock runs K1/K2 times as fast.", ...)
    initial: Text = key("The density of predators at time 0. All start searching, at age 0.", ...)
    search: Status = key("Searching, which ends by removing one prey.", ...)
    handling: Status | None = key("Handling, which follows a capture. Default: none.")


class Estimated(Section):
    range: Range = key("[low, high], within which the estimate is sought.", ...)
    prior: Text | None = key("A law. Default: uniform, in the logarithm if the range is positive.")


class Fit(Section):
    data: Text | None = key("The table of observations, as text or .xlsx, relative to the scenario.")
    sheet: Text | None = key("The sheet of an .xlsx table. Needed if several hold data.")
    time: Text = key("The table's column of times.", "time")
    start: Text | None = key("If the times are dates: the date on which the run starts, such as 2020-12-31.")
    group: Text | None = key("A column that parts independent series with the same parameters.")
    observed: dict[str, Text] = key("The law of each observed column, such as poisson(I.count).", ...)
    parameters: Named[Estimated] = key("The parameters to estimate, by name.", {})


class Common(Section):
    name: Text | None = key("Names the folder of results. Default: the file's stem.")
    description: Text | None = key("A line or two on what the scenario shows.")
    model: Literal["population", "predator-prey"] = key("The kind of model.", "population")
    K: Text = key("The system size: individuals per unit of density and of volume.", "1")
    parameters: Named[Text] = key("Named numbers, or formulas of K and each other, in any order.", {})
    functions: Named[Function] = key("Named formulas, tables and rasters, which any formula may call.", {})
    time: Time = key("How long to run and how often to record.", ...)
    run: Run = key("Settings of the simulation.", {}, validate_default=True)
    limit: Limit = key("Settings of the large-population limit.", {}, validate_default=True)
    output: Output = key("What is stored besides the series.", {}, validate_default=True)
    fit: Fit | None = key("The data and the unknown parameters, for `ibmsim fit`.")


class Population(Common):
    space: Named[Variable] = key("Up to three axes, by name, that all species share.", {})
    species: dict[str, Species] = key("What the individuals of each species do, by name.", ...)
    environment: Named[Environment] = key("Quantities that are not made of individuals, by name.", {})
    passages: Named[Passage] = key("First-passage times to record, by name.", {})
    scaling: Scaling = key("How the rules change as K grows.", {}, validate_default=True)


class PredatorPrey(Common):
    prey: Prey = key("The prey, which are only counted.", ...)
    predator: Predator = key("The predators, which search for prey and handle them.", ...)
