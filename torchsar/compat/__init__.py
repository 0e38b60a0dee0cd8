"""Every released name that has moved or changed. Only the package's root imports this.

The rest of the package is written as if there had been no earlier release. Once one of its modules has loaded, a
function here adds the released spellings to it, however it was imported: `torch.load` goes past the root.
"""

import sys

from torchsar.compat.importing import CompatFinder


def install() -> None:
    """Let Python import the old modules, and complete the new ones."""
    sys.meta_path.insert(0, CompatFinder())
