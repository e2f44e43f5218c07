def test_dry_says_where_a_step_runs_and_what_it_waits_for(site):
    site.write(
        "job",
        """
        container: {image: alpine}
        steps:
          - {run: date, pool: warehouse, approval: {}}
          - {run: uptime, ssh: {host: db1, user: ops}}
        """,
    )
    shown = site.dagu("dry", "job").stdout
    assert "date (in alpine; pool warehouse; then waits for approval)" in shown
    assert "uptime (on ops@db1)" in shown
