description: Ships a Python script and its data to a worker, and brings a report back.
dependencies: sales/
steps:
  - id: total
    run: python3 sales/report.py total sales/orders.csv totals.json
    checkpoint: totals.json   # A retry on another worker starts from here.
  - id: report
    depends: total
    run: python3 sales/report.py render totals.json "${context.paths.artifacts_dir}/revenue.svg"
    stdout:
      artifact: report.md
