"""What a run may need of a worker beyond the first release. A worker names its own in its hello.

To add one, name it here and say in `workflow/needs.py` which files need it.
"""

from enum import StrEnum


class Feature(StrEnum):
    ACTIONS = "actions"  # The actions and options past the first dozen, and those that a file defines.
    ARTIFACTS = "artifacts"
    CALENDARS = "calendars"
    CHECKPOINTS = "checkpoints"
    COMPARISONS = "comparisons"
    DEPENDENCIES = "dependencies"
    DOWNSTREAM = "downstream"  # A retry of several steps. No file needs it, only such an attempt.
    EVENTS = (
        "events"  # The keys for alerts, triggers and the order of runs, which a worker only has to accept.
    )
    FAILURE_DETAILS = "failure_details"  # What handlers are told of the step that failed.
    LIMITS = "limits"  # Pools, locks and rate limits.
    ON_DISCONNECT = "on_disconnect"
    RUNTIMES = "runtimes"  # Containers, SSH hosts and resource limits.
    TRACING = "tracing"
    WAITS = "waits"  # Approvals, human tasks, and waits that free the worker.


# Marks an extra among needs and features. A worker that has it is preferred, and any other says how to get
# it.
EXTRA = "extra:"
