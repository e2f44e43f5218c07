description: Watch the disk in working hours. Three failures in a row pause it for half an hour.
labels: {team: ops}
schedule:
  - id: working-hours
    every: 5m
    jitter: 20s
    only_between: "07:00-19:00"
    not_on: [saturday, sunday]
circuit_breaker: {threshold: 3, reset_after: 30m}
retry_policy: {limit: 0}
params:
  - name: limit
    type: integer
    default: 100
    maximum: 100
    description: Fail above this percentage
steps:
  - id: measure
    run: df -P / | awk 'NR == 2 {print $5 + 0}'
    output: USED
  - id: judge
    depends: measure
    run: |
      echo "The root disk is $USED% full"
      [ "$USED" -le "${params.limit}" ]
handler_on:
  failure:
    run: echo "Page someone about run $DAG_RUN_ID" >&2
