# Prometheus alert rules for the metrics of `regenctl status --prometheus`.
groups:
  - name: regenfs
    rules:
      - alert: RegenfsDataUnreadable
        expr: regenfs_state{state="failed"} == 1
        labels: {severity: critical}
        annotations: {summary: "Files of pool {{ $labels.pool }} cannot be read"}
      - alert: RegenfsNoRedundancy
        expr: regenfs_can_lose == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "Pool {{ $labels.pool }} can lose no further disk"}
      - alert: RegenfsCommitsStalled
        expr: regenfs_commit_stalled == 1
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "Changes to pool {{ $labels.pool }} are not reaching the disks"}
      - alert: RegenfsReadOnly
        expr: regenfs_read_only == 1
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "Too few disks of pool {{ $labels.pool }} can be written"}
      - alert: RegenfsNotReporting
        expr: time() - node_textfile_mtime_seconds{file=~"(.*/)?regenfs-.*"} > 600
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.file }} is old, so its pool may not be mounted"}
      - alert: RegenfsDegraded
        expr: regenfs_state{state="degraded"} == 1
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Pool {{ $labels.pool }} has lost redundancy, and no rebuild is running"}
      - alert: RegenfsDiskOut
        expr: regenfs_disk_state{state=~"missing|failed"} == 1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.disk }} is {{ $labels.state }}"}
      - alert: RegenfsDiskErrors
        expr: increase(regenfs_disk_errors_total[1h]) > 0
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.disk }} has had {{ $labels.kind }} errors"}
      - alert: RegenfsDiskFlaky
        expr: increase(regenfs_disk_outages_total[1d]) > 1.5
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.disk }} keeps dropping out"}
      - alert: RegenfsDriveAiling
        expr: regenfs_drive_ailing == 1
        labels: {severity: warning}
        annotations: {summary: "The drive of {{ $labels.disk }}, serial {{ $labels.serial }}, is failing, hot, or has new bad sectors"}
      # A read that takes over 0.2 s, and five times as long as on the pool's middle disk.
      - alert: RegenfsDiskSlow
        expr: |
          rate(regenfs_disk_io_seconds_total{kind="read"}[15m]) / (rate(regenfs_disk_io_requests_total{kind="read"}[15m]) > 0)
          > 0.2
          > on (pool) group_left 5 * quantile by (pool) (0.5,
            rate(regenfs_disk_io_seconds_total{kind="read"}[15m]) / (rate(regenfs_disk_io_requests_total{kind="read"}[15m]) > 0))
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.disk }} reads far more slowly than the other disks"}
      - alert: RegenfsNearlyFull
        expr: regenfs_available_bytes < 0.05 * (regenfs_available_bytes + regenfs_stored_bytes)
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Pool {{ $labels.pool }} is over 95% full"}
      - alert: RegenfsQuotaNearlyUsed
        expr: regenfs_dataset_used_bytes >= 0.9 * regenfs_dataset_quota_bytes
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.dataset }} of pool {{ $labels.pool }} has used 90% of its quota"}
      - alert: RegenfsFastDisksMissing
        expr: regenfs_fast_disks_missing == 1
        labels: {severity: critical}
        annotations: {summary: "Pool {{ $labels.pool }} shows the files of its last drain, because its fast disks are missing"}
      - alert: RegenfsDrainOverdue
        expr: |
          time() - (regenfs_undrained_since_timestamp_seconds > 0) > regenfs_drain_seconds
          or regenfs_undrained_bytes > 0 and regenfs_undrained_since_timestamp_seconds == 0
        for: 2h
        labels: {severity: warning}
        annotations: {summary: "Changes to pool {{ $labels.pool }} have been on its fast disks alone for longer than drain= allows, or do not fit the main disks"}
      - alert: RegenfsScrubOverdue
        expr: time() - regenfs_last_scrub_timestamp_seconds > 45 * 86400
        labels: {severity: warning}
        annotations: {summary: "Pool {{ $labels.pool }} has not been scrubbed for 45 days"}
      - alert: RegenfsNeverScrubbed
        expr: regenfs_can_lose unless regenfs_last_scrub_timestamp_seconds
        for: 7d
        labels: {severity: warning}
        annotations: {summary: "Pool {{ $labels.pool }} has never been scrubbed"}
      # A source that rests has no replica that is behind. One that was switched off gets time to catch up.
      - alert: RegenfsReplicaBehind
        expr: regenfs_replica_behind == 1 and time() - regenfs_replica_last_success_timestamp_seconds > 26 * 3600
        for: 3h
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.place }} lacks changes of pool {{ $labels.pool }}, and no run has ended well for a day"}
      - alert: RegenfsReplicaFailing
        expr: regenfs_replica_failing == 1
        for: 26h
        labels: {severity: warning}
        annotations: {summary: "Every run from pool {{ $labels.pool }} to {{ $labels.place }} has failed for a day"}
      - alert: RegenfsReplicaAtRisk
        expr: |
          regenfs_replica_healthy == 0 or regenfs_replica_files_left_out > 0
          or 9 * regenfs_replica_available_bytes < regenfs_replica_stored_bytes
        for: 3h
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.place }} is degraded, is over 90% full, or lacks damaged files"}
