"""The examples in the README and the docs run as written."""

import ast
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import bayesrx

ROOT = Path(__file__).parents[1]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def run_python(script, url):
    script = script.replace("127.0.0.1:8750", url.removeprefix("http://"))
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


@pytest.mark.parametrize("kind", ["pll", "fm", "csk"])
def test_the_readmes_script(url, kind):
    [script] = blocks("README.md", "python")
    assert len(script.splitlines()) <= 10
    script = script.replace('"pll"', f'"{kind}"')
    if kind == "csk":
        script = re.sub(r'"y": \[.*\]', '"y": 0.5', script.replace("cf32_le", "rf64_le"))
    replies = [ast.literal_eval(line) for line in run_python(script, url)[1:]]
    values = [x for reply in replies for x in reply["bits" if kind == "csk" else "frequency_hz"]]
    assert len(replies) == 4_800
    if kind == "csk":
        assert len(values) == 4_800
    else:
        assert values[-1] == pytest.approx(76.4, abs=3 if kind == "pll" else 15)


@pytest.mark.parametrize(("number", "hertz"), [(0, 700), (1, 300)])
def test_the_library_page(url, number, hertz):
    printed = run_python(blocks("docs/library.md", "python")[number], url)[-1]
    assert float(printed.split()[0]) == pytest.approx(hertz, abs=150 if number == 0 else 1e-3)


def test_the_filters_page(url):
    [script] = blocks("docs/filters.md", "python")
    plain, robust = (float(line.split()[0]) for line in run_python(script, url))
    assert robust < plain / 5


def test_the_nonlinear_page(url):
    flow, functions = (
        run_python(script, url)[0] for script in blocks("docs/nonlinear.md", "python")
    )
    assert float(flow.split()[0]) == pytest.approx(28, abs=0.2)
    assert 15 < float(functions) < 28
    [model], x = map(json.loads, blocks("docs/nonlinear.md", "json")), [0.4]
    for _ in range(500):
        x.append(3.8 * x[-1] * (1 - x[-1]))
    samples = np.random.default_rng(0).normal(x, 1e-3**0.5)
    out = bayesrx.create({"kind": "ukf", "model": model}).process(samples)
    assert out["state"][-1, 1] == pytest.approx(3.8, abs=0.01)


@pytest.mark.parametrize("page", ["README.md", "docs/command.md"])
def test_the_commands(tmp_path, page):
    lines = [
        line
        for block in blocks(page, "sh")
        for line in block.splitlines()
        if line.startswith("bayesrx")
    ]
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    for line in lines:
        subprocess.run(line, shell=True, check=True, cwd=tmp_path, env={**os.environ, "PATH": path})
    [sound] = tmp_path.glob("*.wav")
    assert sound.stat().st_size == 44 + 5 * 48_000 * 2


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page, target)
