description: Three dependent steps, every minute.
schedule: "* * * * *"
params:
  - name: who
    default: world
steps:
  - id: greet
    run: echo "Hello, ${params.who}"
    output: GREETING
  - id: measure
    run: uname -sr
    output: KERNEL
  - id: report
    depends: [greet, measure]
    run: echo "$GREETING, from $KERNEL"
