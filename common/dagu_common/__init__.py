"""What the coordinator and the worker agree on: workflows, settings and the protocol."""

import os

VERSION = "0.1.0"

# gRPC reads these when it is imported. Its fork handlers crash step processes and leak its
# own messages into their logs, and its log lines only repeat errors that we explain better.
os.environ["GRPC_ENABLE_FORK_SUPPORT"] = "0"
os.environ.setdefault("GRPC_VERBOSITY", "NONE")
