"""Run the Python blocks of Markdown pages. The blocks of one page share a namespace."""

import os
import re
import sys
import tempfile
from pathlib import Path


def run_page(page):
    text, namespace = page.read_text(), {"__name__": "__main__"}
    for block in re.finditer(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        # Leading newlines make a traceback give the page's own line numbers.
        padding = "\n" * text.count("\n", 0, block.start(1))
        exec(compile(padding + block[1], str(page), "exec"), namespace)


if __name__ == "__main__":
    os.environ["MPLBACKEND"] = "agg"
    pages = [Path(name).resolve() for name in sys.argv[1:]]
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for page in pages:
            print(f"Running {page.name}", flush=True)
            run_page(page)
