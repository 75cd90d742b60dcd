"""What `python run.py test` runs."""

import os
import subprocess
import sys

from akfcore import InputError
from akfcore.tracking import warm_up
from app.gui.launch import start_qt

try:
    # pytest-qt would fail on a missing system library without naming its package.
    start_qt()
except InputError as error:
    sys.exit(str(error))
# Compiled once here, not by each worker.
warm_up()
workers = [] if sys.argv[1:] else ["-n", str(min(os.cpu_count() or 1, 4))]
sys.exit(subprocess.call([sys.executable, "-m", "pytest", *workers, *sys.argv[1:]]))
