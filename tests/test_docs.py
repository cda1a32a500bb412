"""The code that users copy. The other examples run when the manual is built.

Run this file, with any pages' names, to rewrite the output that follows a block in a ``text`` fence.
"""

import contextlib
import io
import re
import runpy
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
BLOCK = re.compile(
    r"^```python\n(?P<code>(?:(?!```).*\n)*)```\n(?:\n```text\n(?P<output>(?:(?!```).*\n)*)```\n)?", re.MULTILINE
)
NUMBER = re.compile(r"(-?\d+\.\d+(?:e[-+]\d+)?)")
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if BLOCK.search(page.read_text("utf-8"))
]


def printed(block, names):
    with contextlib.redirect_stdout(io.StringIO()) as output:
        exec(block["code"], names)
    return "".join(f"{line.rstrip()}\n" for line in output.getvalue().splitlines())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_python_blocks_run_and_print_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "page"}
    for block in BLOCK.finditer(page.read_text("utf-8")):
        output = printed(block, names)
        if block["output"] is not None:
            found, shown = (NUMBER.split(" ".join(text.split())) for text in (output, block["output"]))
            assert found[::2] == shown[::2]
            # The last digit may differ between versions of the libraries.
            assert list(map(float, found[1::2])) == pytest.approx(list(map(float, shown[1::2])), rel=1e-3, abs=2e-3)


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


def rewrite(page):
    names = {"__name__": "page"}

    def with_output(block):
        output = printed(block, names)
        return block[0] if block["output"] is None else f"```python\n{block['code']}```\n\n```text\n{output}```\n"

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), warnings.catch_warnings(action="ignore"):
        text = BLOCK.sub(with_output, page.read_text("utf-8"))
    page.write_text(text, "utf-8")


if __name__ == "__main__":
    for chosen in PAGES:
        if chosen.name in sys.argv or len(sys.argv) == 1:
            rewrite(chosen)
