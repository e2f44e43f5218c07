from dagu_coordinator.operations import repair


def retry_run(installation, dag, run_id, step="", **wish):
    """Queue a retry, as the API does."""
    return repair.retry(installation, repair.plan(installation, dag, run_id, repair.Wish(step, **wish)))
