"""What a run may need of a worker beyond the first release. A worker names its own in its hello.

To add one, name it here and say in `workflow/needs.py` which files need it.
"""

from enum import StrEnum


class Feature(StrEnum):
    ARTIFACTS = "artifacts"
    CHECKPOINTS = "checkpoints"
    COMPARISONS = "comparisons"
    DEPENDENCIES = "dependencies"
    ON_DISCONNECT = "on_disconnect"
