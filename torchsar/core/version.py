"""The version of the package, and of each format that it stores.

A format's version rises whenever a meaning in it changes, and `torchsar.io.migrations` then gains a step.
"""

__version__ = "0.1.0"
RESULT_VERSION = 1
CONFIG_VERSION = 3
WEIGHTS_VERSION = 3
