"""Runs every block of the README and the docs, each page in an empty folder."""

import re
import shlex
import subprocess
from pathlib import Path

import matplotlib
import pytest
from matplotlib import pyplot

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(
    r'^(?:<!-- (?P<mark>[^\n]*) -->\n)?```(?P<language>\w*)(?: title="(?P<file>[^"]+)")?\n'
    r"(?P<body>.*?)^```",
    re.MULTILINE | re.DOTALL,
)


@pytest.mark.parametrize(
    ("page", "slow"),
    [pytest.param(page, False, id=page.name, marks=pytest.mark.manual) for page in PAGES]
    + [
        pytest.param(page, True, id=f"{page.name}, whole", marks=pytest.mark.slow)
        for page in PAGES
        if "<!-- slow -->" in page.read_text(encoding="utf-8")
    ],
)
def test_the_examples_run(page, slow, tmp_path, monkeypatch, cli):
    import jax

    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    names = {}
    for block in BLOCK.finditer(page.read_text(encoding="utf-8")):
        mark, language, file, body = block.groups()
        if mark in ("needs a GPU", "needs a cluster") or language == "text":
            continue
        if mark == "slow" and not slow:
            continue
        if mark == "run by .ci/run":
            assert body.strip() in (ROOT / ".ci" / "run").read_text()
        elif file:
            Path(file).write_text(body, encoding="utf-8")
        elif language == "python":
            exec(compile(body, page.name, "exec"), names)  # noqa: S102  (our own docs)
            pyplot.close("all")
        else:
            assert language == "sh", f"this block is neither run nor marked: {body}"
            for line in body.replace("\\\n", " ").splitlines():
                words = shlex.split(line, comments=True)
                if words[:1] == ["jaxsim"] and not {"|", ">", "&&"} & set(words):
                    result = cli(*words[1:])
                    assert result.code == 0, f"{line}\n{result.err}"
                else:
                    subprocess.run(["bash", "-eo", "pipefail", "-c", line], check=True)
    assert not jax.config.jax_enable_x64, "an example left 64-bit mode on"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^):#]*)(?:#([^)]*))?\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
