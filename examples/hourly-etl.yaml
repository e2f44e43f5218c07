description: Load each hour's orders into SQLite and total them. Missed hours are replayed in order.
labels: {team: data}
schedule: "0 * * * *"
catchup_window: 6h
overlap_policy: all
params:
  - name: orders
    type: integer
    default: 500
    minimum: 1
    description: How many orders to make up
steps:
  - id: extract
    run: |
      echo "Extracting the hour of ${DAG_RUN_SCHEDULED_TIME:-now}"
      echo "id,region,amount" > orders.csv
      seq "${params.orders}" | awk '{print $1 "," ($1 % 3 ? "eu" : "us") "," $1 % 90 + 10}' >> orders.csv
  - id: prepare
    action: sqlite.query
    with:
      dsn: orders.db
      query: CREATE TABLE IF NOT EXISTS orders (id INTEGER PRIMARY KEY, region TEXT, amount INTEGER)
  - id: load
    depends: [extract, prepare]
    action: sqlite.import
    with:
      dsn: orders.db
      import: {input_file: orders.csv, table: orders, has_header: true}
  - id: total
    depends: load
    action: sqlite.query
    with:
      dsn: orders.db
      query: SELECT region, count(*) AS orders, sum(amount) AS revenue FROM orders GROUP BY region
