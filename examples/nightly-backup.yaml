description: Archive, verify and upload. The upload fails once, to show a retry.
labels: {team: ops}
schedule: "CRON_TZ=Europe/Berlin 30 2 * * *"
timeout_sec: 3600
type: chain
steps:
  - id: archive
    run: |
      mkdir -p site && date > site/index.html
      tar czf backup.tgz site
  - id: verify
    run: tar tzf backup.tgz
  - id: upload
    run: |
      [ -e tried ] || { touch tried; echo "connection reset" >&2; exit 75; }
      echo "Uploaded $(wc -c < backup.tgz) bytes"
    retry_policy: {limit: 3, interval_sec: 1, backoff: true, exit_code: [75]}
handler_on:
  exit:
    run: echo "The backup $DAG_RUN_STATUS"
