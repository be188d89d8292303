from ibmsim import limits

SCENARIO = """
parameters: {mu: 0.1, sigma: 0.2, n: 2}
space: {x: {range: [0, 1]}}
species:
  bird:
    traits: {u: {range: [0, 4]}}
    interactions: {crowding: {kernel: exp(-(u - other.u)^2), within: 0.1}}
    dynamics: {x: {drift: u - 1, noise: sqrt(2*n)}}
    birth: {rate: 4 - u, mutation: {probability: mu, offspring: {u: "normal(u, sigma)"}}}
    death: crowding
    initial: {count: 1, state: {u: 1}}
time: {end: 1}
"""


def test_each_term_is_written(model_of):
    assert limits.equation(model_of(SCENARIO), "density") == [
        "ρ(t, x, u) is the density of bird:",
        "∂ρ/∂t = ((4 - u)*(1 - mu) - crowding) ρ",
        "      + ∫ (4 - u′)*mu M1(u | u′) ρ(x, u′) du′",
        "      - ∂/∂x [(u - 1) ρ]",
        "      + ½ ∂²/∂x² [2*n ρ]",
        "  crowding = ∫ exp(-(u - u′)^2)*(distance <= 0.1) ρ(x′, u′) dx′ du′",
        "  M1 is the law of u ~ normal(u′, sigma), conditioned on [0, 4]",
        "  x has no flux through the ends of [0, 1]",
    ]


def test_the_local_equation_integrates_over_displacements(model_of):
    lines = limits.equation(model_of(SCENARIO), "local")
    assert "  crowding = ∫ exp(-(u - u′)^2)*(abs(ξ) <= 0.1) ρ(x, u′) dξ du′" in lines


def test_the_regimes(model_of):
    def text(regime):
        model = model_of(SCENARIO, {"scaling": {"regime": regime, "eta": 0.5, "turnover": "u"}})
        return "\n".join(limits.equation(model, "density"))

    assert "½ ∂²/∂u² [u*mu*sigma^2 ρ]" in text("small-mutations")
    assert "(4 - u - crowding - u*mu) ρ" in text("rare-mutations")
    assert "∫ u′*mu M1(u | u′) ρ(x, u′) du′" in text("rare-mutations")


def test_latex_is_plain_and_balanced(model_of):
    lines = limits.equation(model_of(SCENARIO), "density", latex=True)
    assert lines[0].startswith(r"\partial_t \rho = ")
    for line in lines:
        assert line.isascii()
        assert line.count("{") == line.count("}") and line.count(r"\left") == line.count(r"\right")
