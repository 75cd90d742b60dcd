"""Print the lowest version of each dependency, as constraints for pip."""

import sys
import tomllib
from pathlib import Path

if sys.version_info >= (3, 13):
    sys.exit("The lowest versions of NumPy and h5py have no wheels for this Python. Run CI on 3.11 or 3.12.")
project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
for requirement in project["dependencies"]:
    name, _, lowest = requirement.partition(">=")
    if not lowest:
        sys.exit(f"pyproject.toml states no lowest version of {name}.")
    print(f"{name}=={lowest}")
