"""Every Python example of the README and the manual runs without a warning, and shows its output.

The tutorials are run by the build of the site instead.
"""

import pytest

from docs.examples import EXAMPLE, ROOT, pages, run_page

PAGES = {str(page.relative_to(ROOT)): page for page in pages()}


@pytest.mark.docs
@pytest.mark.filterwarnings("ignore:.*BLAS:", "ignore::RuntimeWarning:pymc")
@pytest.mark.parametrize("name", [name for name in PAGES if "tutorials" not in name])
def test_the_examples_run(name):
    text = PAGES[name].read_text(encoding="utf-8")
    fresh, pictures = run_page(text)
    stored, found = (
        [bool(example["printed"]) for example in EXAMPLE.finditer(own)] for own in (text, fresh)
    )
    assert found == stored
    assert all((PAGES[name].parent / path).is_file() for path in pictures)


@pytest.mark.parametrize("name", PAGES)
def test_a_page_shows_what_its_examples_print(name):
    for example in EXAMPLE.finditer(PAGES[name].read_text(encoding="utf-8")):
        assert bool(example["printed"]) == ("print(" in example["code"])


def test_a_run_replaces_the_output_and_draws_the_picture():
    first = "```python\nimport matplotlib.pyplot as plt\nx = 2\nprint(x)\n```\n"
    second = "\nProse.\n\n```python\nplt.plot([x, 1])\n```\n\n![A line](line.png)\n"
    text, pictures = run_page(f"{first}\n```text\nstale\n```\n{second}")
    assert text == f"{first}\n```text\n2\n```\n{second}"
    assert pictures["line.png"].startswith(b"\x89PNG")


@pytest.mark.filterwarnings("always")
def test_a_warning_is_shown_on_the_page():
    text, _ = run_page("```python\nimport warnings\nwarnings.warn('Take care.')\n```\n")
    assert text.endswith("```text\nUserWarning: Take care.\n```\n")
