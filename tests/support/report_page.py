"""Reading a report's text without a browser."""

from pathlib import Path

from bs4 import BeautifulSoup


def read_page(path):
    return BeautifulSoup(Path(path).read_text("utf-8"), "html.parser")


def table_rows(page, section):
    """Each row as a dict by heading. A name stands without the remark beside it."""
    headings = [cell.text for cell in page.select(f"#{section} th")]
    return [
        dict(zip(headings, [(td.bdi or td).text for td in row("td")], strict=True))
        for row in page.select(f"#{section} tbody tr")
    ]
