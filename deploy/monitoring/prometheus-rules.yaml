# For `rule_files`. They expect a scrape job named "dagu"; see docs/alerts.md.
# Every server on one store reports the same numbers, hence `max`.
groups:
  - name: dagu
    rules:
      - alert: DaguDown
        expr: absent(up{job="dagu"} == 1)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No server answers with metrics. The servers or their store are down.
      - alert: DaguNoScheduler
        expr: max(dagu_scheduler_running) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No scheduler is active, so nothing is scheduled and no notification is sent.
      - alert: DaguScheduleLag
        expr: max(dagu_schedule_lag_seconds) > 60
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "A slot has been due for {{ $value | humanizeDuration }} and is not decided."
      - alert: DaguChannelFailing
        expr: max by (channel) (dagu_channel_failing) == 1
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "The channel {{ $labels.channel }} cannot deliver. `dagu notify list` says why."
      - alert: DaguBlobStoreFailing
        expr: max(dagu_blob_store_failing) == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Dependencies, artifacts and archived logs cannot be stored or read.
      - alert: DaguQueueStuck
        expr: max(dagu_dag_runs_queued_total) > 0 and max(dagu_dag_runs_currently_running) == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Runs are queued and none is running. `dagu ps` says what they wait for.
      - alert: DaguWorkerUnhealthy
        expr: max by (worker_id) (dagu_worker_health_status{status="unhealthy"}) == 1
        labels: {severity: warning}
        annotations:
          summary: "The worker {{ $labels.worker_id }} is silent or disconnected."
      - alert: DaguSlotsMissed
        expr: max by (reason) (increase(dagu_schedule_skipped_slots_total{reason=~"missed|invalid_run"}[30m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "Slots got no run: {{ $labels.reason }}."
      - alert: DaguDagOverdue
        expr: max by (dag) (dagu_dag_overdue) == 1
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.dag }} has not succeeded as often as it is expected to."
      - alert: DaguBreakerOpen
        expr: max by (dag) (dagu_circuit_breaker_open) == 1
        labels: {severity: warning}
        annotations:
          summary: "The circuit breaker of {{ $labels.dag }} is open, so its slots are skipped."
      - alert: DaguInvalidDags
        expr: max(dagu_dags_invalid) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} DAG files cannot be loaded. `dagu ls` says why."
      - alert: DaguFileTriggerFailing
        expr: max(dagu_file_triggers_failing) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: A trigger cannot look for files. `dagu status` says why.
