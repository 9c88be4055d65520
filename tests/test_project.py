import ast
import re

import pytest
from support import ROOT, panning, scene

import vqtorch
from vqtorch.io import clips
from vqtorch.io.images import to_pillow

LAYERS = [
    "cli",
    "evaluation",
    "codecs",
    "deblocking",
    "motion",
    "palette",
    "codebooks",
    "transforms",
    "bitstream",
    "io",
    "kernels",
    "training",
    "limits",
    "checks",
    "errors",
]


def test_imports_point_down():
    for path in (ROOT / "vqtorch").glob("*/**/*.py"):
        layer = LAYERS.index(path.relative_to(ROOT).parts[1])
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("vqtorch"):
                for alias in node.names:
                    target = f"{node.module}.{alias.name}".split(".")[1]
                    assert target not in LAYERS[:layer], f"{path} imports {target}"


def test_the_manual_names_everything_public():
    manual = (ROOT / "docs" / "api.md").read_text()
    for name in vqtorch.__all__:
        assert getattr(vqtorch, name).__doc__ and re.search(rf"\b{name}\b", manual)


@pytest.fixture
def workplace(tmp_path, monkeypatch, pictures):
    monkeypatch.chdir(tmp_path)
    to_pillow(scene()).save("photo.png")
    to_pillow(scene()).save("old.jpg", quality=10)
    clips.write(panning(2), clips.Format(56, 40), tmp_path / "clip.y4m")
    (tmp_path / "photos").symlink_to(pictures)


@pytest.mark.usefixtures("workplace")
@pytest.mark.parametrize("page", ["README.md", "docs/api.md"])
def test_the_examples_run(page):
    examples, names = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.S), {}
    for example in examples:
        exec(example, names)
    assert names["decoded"].shape == names["image"].shape


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("checkpoints/*.md")]:
        for target in re.findall(
            r"\]\((?!http)([^)#]+)", re.sub(r"(?s)```.*?```", "", page.read_text())
        ):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
