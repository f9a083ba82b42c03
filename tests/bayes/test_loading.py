"""TensorFlow Probability is slow to import and easily broken, so only what uses it loads it."""

import subprocess
import sys

PROGRAM = """
import importlib, inspect, pickle, pkgutil, sys
import numpy as np
import maxjax as mj
from maxjax import *
from maxjax.bayes.result import make_posterior
from maxjax.optimise import Free

inspect.getmembers(mj), mj.__version__
for module in pkgutil.walk_packages(mj.__path__, "maxjax."):
    if module.name not in ("maxjax.__main__", "maxjax.bayes.distribution"):
        importlib.import_module(module.name)
draws = np.array([[0.4], [0.6]]), np.array([0.5, 0.5])
result = make_posterior(Free(Logistic(0.5)), Sites([0, 1]), *draws, "", {}, notes=[], problems=[])
pickle.loads(pickle.dumps(result)).summary(), mj.abc.Tuples(3)
assert "tensorflow_probability" not in sys.modules
"""


def test_nothing_else_loads_it():
    done = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
