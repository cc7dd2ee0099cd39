"""Runs a command on stand-in GPUs: ``python -m tests.stand_in T4 gpujax-web demo``."""

import os
import sys

from tests.stand_in import environment

os.execvpe(sys.argv[2], sys.argv[2:], environment(sys.argv[1]))
