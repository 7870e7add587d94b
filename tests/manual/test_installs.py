"""A wheel and a git URL each install outside the checkout, and run the main job."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]


@pytest.mark.manual
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_install_runs_the_job(source, tmp_path):
    def pip(*arguments):
        subprocess.run([sys.executable, "-m", "pip", "-q", *arguments, "--no-deps"], check=True)

    if source == "wheel":
        pip("wheel", ROOT, "--wheel-dir", tmp_path)
        (package,) = tmp_path.glob("jaxsim_ssa-*.whl")
    elif (ROOT / ".git").exists():
        package = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("this is not a git checkout")
    site = tmp_path / "site"
    pip("install", package, "--target", site)

    def python(*arguments):
        environment = os.environ | {"PYTHONPATH": str(site)}
        return subprocess.check_output([sys.executable, *arguments], cwd=tmp_path, env=environment)

    assert str(site) in python("-c", "import jaxsim; print(jaxsim.__file__)").decode()
    job = ("run", "melanoma-one-tcell", "--replicates", "200", "--seed", "0", "--json")
    report = json.loads(python(site / "bin" / "jaxsim", *job))
    assert report["backend"] == "simd"
    assert sum(outcome["count"] for outcome in report["outcomes"].values()) == 200
