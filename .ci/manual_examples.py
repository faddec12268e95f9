"""Write the Python of each page of the manual to a file in a folder, for mypy."""

import re
import sys
from pathlib import Path

# The examples have no annotations, and some import libraries that a user need not have.
HEAD = "# mypy: allow-untyped-defs, disable-error-code=import-not-found"

checkout, folder = Path(__file__).parents[1], Path(sys.argv[1])
folder.mkdir()
for page in (checkout / "README.md", *checkout.glob("docs/*.md")):
    blocks = re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)
    (folder / f"{page.stem.replace('-', '_')}.py").write_text("\n".join([HEAD, *blocks]), "utf-8")
