description: Shows that the workers take runs.
schedule: "*/5 * * * *"
steps:
  - id: greet
    run: echo "hello from $(uname -n)"
