"""Where a command runs: a local process, and the guard that ends it if the worker dies."""

import warnings

# Importing asyncssh warns of DSA five times, which nobody who runs a step can act on. Several modules may be
# the first to import it, and all of them come after this one.
warnings.filterwarnings("ignore", module=r"asyncssh\.")
