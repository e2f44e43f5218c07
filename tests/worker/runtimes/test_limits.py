"""Resource limits and figures of local processes."""

import sys

import pytest

from tests.support.loading import load, refusal, with_root


@pytest.mark.parametrize(
    ("cpu", "memory", "meant"),
    [("500m", "512Mi", (500, 512 << 20)), ("2", "2G", (2000, 2 * 10**9)), ("0.001", "1.5kb", (1, 1500))],
)
def test_quantities_are_read_as_kubernetes_spells_them(cpu, memory, meant):
    limits = load(with_root(f"resources: {{limits: {{cpu: {cpu}, memory: {memory}}}}}")).limits
    assert (limits.cpu, limits.memory) == meant


@pytest.mark.parametrize(
    "limit", ["cpu: 0", "cpu: '0.0005'", "cpu: -1", "cpu: ''", "memory: 10QQ", "memory: 99E"]
)
def test_a_bad_quantity_is_refused(limit):
    assert f'invalid "resources.limits.{limit.partition(":")[0]}"' in refusal(
        with_root(f"resources: {{limits: {{{limit}}}}}")
    )


def taking(mebibytes):
    return f"{sys.executable} -c 'bytearray(1) * ({mebibytes} << 20)'"


@pytest.mark.long
def test_a_limit_is_enforced_or_else_warned_of(run):
    ran = run(
        f"""
        resources: {{limits: {{memory: 64Mi, cpu: 1}}}}
        steps: [{{id: large, run: {taking(200)}}}, {{id: small, run: echo fits}}]
        """
    )
    warnings = " ".join(ran.found.status.warnings)
    assert ran.out("small") == "fits\n"
    if "the memory limit is not enforced" in warnings:
        assert ran.state == "succeeded"
    else:
        assert (ran.step("large").exit_code, "killed at the run's memory limit of 64 MiB" in warnings) == (
            137,
            True,
        )


@pytest.mark.long
def test_a_short_step_has_a_bound_on_its_memory_and_a_large_one_the_figure(run):
    ran = run(f"steps: [{{id: short, run: echo}}, {{id: large, run: {taking(400)}}}]")
    assert ran.step("short").HasField("cpu_ms")
    assert 0 < ran.step("short").peak_memory < 400 << 20 < ran.step("large").peak_memory
    [_, large] = run.site.json("status", ran.dag)["steps"]
    assert (large["peakMemoryIsBound"], large["cpuSeconds"] > 0) == (False, True)
