"""The code that users copy. The other examples run when the manual is built."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if BLOCK.search(page.read_text("utf-8"))
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_python_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "page.py").write_text("\n".join(BLOCK.findall(page.read_text("utf-8"))), "utf-8")
    assert runpy.run_path("page.py", run_name="page")


def test_castle_example(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "examples" / "castle_doctrine.py"))
    assert re.search(r"ATT +0\.07514 +0\.03538.*Effects by cohort", capsys.readouterr().out, re.DOTALL)
    assert (tmp_path / "castle_event_study.png").stat().st_size > 10_000


def test_extras_are_imported_on_use_and_name_their_install_line():
    script = """
import sys
sys.modules.update(dict.fromkeys(["matplotlib", "formulaic", "dask", "causaldata", "jinja2", "polars"]))
import skdid
df = skdid.datasets.make_panel(random_state=0)
model = skdid.DiDRegressor(unit="unit", time="time", cohort="cohort").fit(df, "y")
formula = lambda: skdid.formula.did2s(df, "y", "~ 0 | unit", "~ treated", "treated", "unit")
for call in (model.effects_.plot, skdid.datasets.load_castle, skdid.report.table([model]).to_latex, formula):
    try:
        call()
    except ImportError as error:
        print(error)
"""
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert re.findall(r"pip install (\w+)", output) == ["matplotlib", "causaldata", "jinja2", "formulaic"]
