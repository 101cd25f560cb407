"""A hook of MkDocs: each notebook of case_studies/ becomes a page, with its stored output."""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter

FOLDER = Path(__file__).parents[1] / "case_studies"


def with_site_links(text: str) -> str:
    """Point the links of a page in case_studies/, which are made for a clone, at the site."""
    return text.replace(".ipynb)", ".md)").replace("(../docs/", "(../")


def on_files(files: Files, config: Any) -> Files:
    """Add the pages, their pictures, and the folder's README as their index."""
    index = with_site_links((FOLDER / "README.md").read_text(encoding="utf-8"))
    files.append(File.generated(config, "case_studies/README.md", content=index))
    for path in sorted(FOLDER.glob("*.ipynb")):
        page, resources = MarkdownExporter().from_filename(str(path), {"unique_key": path.stem})
        page = re.sub(r"<style scoped>.*?</style>", "", page, flags=re.DOTALL)
        page = re.sub(r'<table border="1" class="dataframe">', "<table>", with_site_links(page))
        for name, content in {f"{path.stem}.md": page, **resources["outputs"]}.items():
            files.append(File.generated(config, f"case_studies/{name}", content=content))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Point the manual's links, which also work in a clone, at those pages."""
    return re.sub(r"\(\.\./case_studies/(\w+)\.(?:ipynb|md)\)", r"(case_studies/\1.md)", markdown)
