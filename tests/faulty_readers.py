"""Stand-ins for libraries that read a file in a process of their own."""

import os
import signal

import numpy as np


def crashing(path):
    os.kill(os.getpid(), signal.SIGKILL)


def endless(path):
    while True:
        pass


def sound(path):
    print("Libraries talk.")
    transposed = np.arange(6).reshape(2, 3).T
    return {"transposed": transposed, "text": np.array("é"), "none": np.empty((0, 3))}
