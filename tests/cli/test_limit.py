"""`ode`, `equilibria`, `invasion` and `evolve`."""

import pytest

pytestmark = pytest.mark.compiling


def test_ode(cli, tmp_path):
    arguments = "ode", "melanoma-two-tcells", "--set", "zy.initial=0"
    report = cli(*arguments, "--t-end", 300, "--save-every", 90, "--json").json
    assert report["time"] == [0, 90, 180, 270, 300]
    assert report["counts"]["zy"] == [0] * 5
    assert report["counts"]["y"][2] == pytest.approx(87566.4)
    table = cli(*arguments, "--units", "density", "--plot", tmp_path / "ode.png").out
    assert "0.875664" in table
    amounts, outcomes = table.split("Outcomes")
    assert amounts.split()[-6] == "400"
    assert outcomes.count("not met") == 2
    assert "cure tests for 0" in outcomes
    assert 90 < report["outcomes"]["dedifferentiated_relapse"]["time"] < 300
    assert (tmp_path / "ode.png").stat().st_size
    assert cli(*arguments, "--plot", tmp_path / "ode.png").code == 2


def test_many_species_get_a_row_each(cli, tmp_path):
    (file := tmp_path / "decay.toml").write_text(
        't_end = 4\nindices.i = { from = 1, to = 30 }\nspecies."X[i]" = "i"\n'
        'reactions = [{ equation = "X[i] ->", rate = "log(2) * X[i]" }]\n'
    )
    rows = [line.split() for line in cli("ode", file).out.splitlines()]
    assert ["X_16", "16", "8", "4", "2", "1"] in rows


def test_a_failed_solve_is_exit_1(cli):
    result = cli("ode", "melanoma-two-tcells", "--max-steps", 1, "--save-every", 400)
    assert (result.code, result.out) == (1, "")
    assert "the ODE failed at time" in result.err


def test_equilibria(cli, tmp_path):
    points = cli("equilibria", "mutant-cooperative", "--json").json["equilibria"]
    assert points[0]["counts"] == pytest.approx({"resident": 0, "p1": 1200, "p2": 1200})
    assert points[0]["eigenvalues"][0] == pytest.approx({"real": -1, "imag": 0})
    assert [point["stable"] for point in points] == [True, False, False]
    result = cli("equilibria", "mutant-one-way", "--plot", tmp_path / "a.svg", "--plane", "p1,p2")
    assert "may miss" in result.out
    assert (tmp_path / "a.svg").stat().st_size


def test_invasion(cli):
    report = cli("invasion", "mutant-one-way", "--mutant", "mutant", "--json").json
    assert report["fitness"] == pytest.approx(1)
    assert report["extinction"]["p2"] == pytest.approx(5 / 6)
    assert report["composition"]["p1"] == pytest.approx(20 / 21)
    empty = cli("invasion", "mutant-one-way", "--mutant", "p1,p2", "--resident", "resident=0")
    assert "Invasion fitness 6" in empty.out


def test_evolve(cli, tmp_path):
    arguments = "evolve", "three-genotypes", "--replicates", 20
    report = cli(*arguments, "--json").json
    assert sum(row["count"] for row in report["sequences"]) == 20
    assert cli(*arguments, "--json", "--seed", report["seed"]).json == report
    assert "plastic > niche" in cli(*arguments, "--seed", 1, "--plot", tmp_path / "a.pdf").out
    stuck = cli(*arguments, "--seed", 1, "--set", "niche.competition.niche=0")
    assert stuck.code == 1
    assert "no_stable_equilibrium" in stuck.out


def test_one_species_has_no_phase_plane(cli, tmp_path):
    (tmp_path / "one.toml").write_text("species.X = 1")
    result = cli("equilibria", tmp_path / "one.toml", "--plot", tmp_path / "a.png")
    assert result.code == 2 and "jaxsim ode --plot" in result.err


def test_the_mutation_rate(cli, tmp_path):
    arguments = "evolve", "mutation-under-therapy", "--mutation-rate"
    curve = cli(*arguments, "--json").json["mutation_rate"]["resident"]
    assert max(curve["rates"]) == pytest.approx(4 / 3)
    assert curve["equilibrium"] == pytest.approx({"count": 1300, "rate": 0.13})
    assert "equilibrium" in cli(*arguments, "--plot", tmp_path / "a.png").out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("equilibria mutant-one-way --plane p1,p2", "--plot"),
        ("equilibria mutant-one-way --plot a.png --plane p1", "two species"),
        ("equilibria mutant-one-way --plot a.png --plane p1,p3", "unknown species"),
        ("invasion mutant-one-way --mutant mutant --resident resident=many", "must be a number"),
        ("evolve three-genotypes --mutation-rate --seed 1", "--seed has no effect"),
        ("evolve mutant-one-way --mutation-rate", "no cell mutates"),
    ],
)
def test_mistakes_are_exit_2(cli, arguments, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = cli(*arguments.split())
    assert result.code == 2
    assert message in result.err
