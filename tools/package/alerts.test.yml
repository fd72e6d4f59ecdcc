# For `promtool test rules`: each alert fires once for a pool in trouble, and none for a pool that is well.
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'regenfs_state{pool="well",state="failed"}', values: '0x60'}
      - {series: 'regenfs_state{pool="well",state="degraded"}', values: '0x60'}
      - {series: 'regenfs_dataset_used_bytes{pool="well",dataset="/a"}', values: '89x60'}
      - {series: 'regenfs_dataset_quota_bytes{pool="well",dataset="/a"}', values: '100x60'}
      - {series: 'regenfs_can_lose{pool="well"}', values: '2x60'}
      - {series: 'regenfs_commit_stalled{pool="well"}', values: '0x60'}
      - {series: 'regenfs_read_only{pool="well"}', values: '0x60'}
      - {series: 'regenfs_disk_state{pool="well",disk="/a",state="missing"}', values: '0x60'}
      - {series: 'regenfs_disk_errors_total{pool="well",disk="/a",kind="read"}', values: '3x60'}
      - {series: 'regenfs_disk_io_requests_total{pool="well",disk="/a",kind="read"}', values: '0+100x60'}
      - {series: 'regenfs_disk_io_seconds_total{pool="well",disk="/a",kind="read"}', values: '0+30x60'}
      - {series: 'regenfs_disk_io_requests_total{pool="well",disk="/b",kind="read"}', values: '0+100x60'}
      - {series: 'regenfs_disk_io_seconds_total{pool="well",disk="/b",kind="read"}', values: '0+30x60'}
      - {series: 'regenfs_disk_io_requests_total{pool="well",disk="/c",kind="read"}', values: '0+100x60'}
      - {series: 'regenfs_disk_io_seconds_total{pool="well",disk="/c",kind="read"}', values: '0+30x60'}
      - {series: 'regenfs_disk_outages_total{pool="well",disk="/a"}', values: '3x20 4x40'}
      - {series: 'regenfs_drive_ailing{pool="well",disk="/a"}', values: '0x60'}
      - {series: 'regenfs_available_bytes{pool="well"}', values: '6x60'}
      - {series: 'regenfs_stored_bytes{pool="well"}', values: '94x60'}
      - {series: 'regenfs_last_scrub_timestamp_seconds{pool="well"}', values: '0x60'}
      - {series: 'node_textfile_mtime_seconds{file="/x/regenfs-well.prom"}', values: '0+60x60'}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 50m
        exp_samples: []
  - interval: 1m
    input_series:
      - {series: 'regenfs_state{pool="ill",state="failed"}', values: '1x60'}
      - {series: 'regenfs_state{pool="ill",state="degraded"}', values: '1x60'}
      - {series: 'regenfs_dataset_used_bytes{pool="ill",dataset="/a"}', values: '90x60'}
      - {series: 'regenfs_dataset_quota_bytes{pool="ill",dataset="/a"}', values: '100x60'}
      - {series: 'regenfs_can_lose{pool="ill"}', values: '0x60'}
      - {series: 'regenfs_commit_stalled{pool="ill"}', values: '1x60'}
      - {series: 'regenfs_read_only{pool="ill"}', values: '1x60'}
      - {series: 'regenfs_disk_state{pool="ill",disk="/a",state="missing"}', values: '1x60'}
      - {series: 'regenfs_disk_errors_total{pool="ill",disk="/a",kind="read"}', values: '3+1x60'}
      - {series: 'regenfs_disk_io_requests_total{pool="ill",disk="/a",kind="read"}', values: '0+100x60'}
      - {series: 'regenfs_disk_io_seconds_total{pool="ill",disk="/a",kind="read"}', values: '0+30x60'}
      - {series: 'regenfs_disk_io_requests_total{pool="ill",disk="/b",kind="read"}', values: '0+100x60'}
      - {series: 'regenfs_disk_io_seconds_total{pool="ill",disk="/b",kind="read"}', values: '0+1x60'}
      - {series: 'regenfs_disk_io_requests_total{pool="ill",disk="/c",kind="read"}', values: '0+100x60'}
      - {series: 'regenfs_disk_io_seconds_total{pool="ill",disk="/c",kind="read"}', values: '0+1x60'}
      - {series: 'regenfs_disk_outages_total{pool="ill",disk="/a"}', values: '3x20 4x20 5x20'}
      - {series: 'regenfs_drive_ailing{pool="ill",disk="/a"}', values: '1x60'}
      - {series: 'regenfs_available_bytes{pool="ill"}', values: '4x60'}
      - {series: 'regenfs_stored_bytes{pool="ill"}', values: '96x60'}
      - {series: 'regenfs_last_scrub_timestamp_seconds{pool="ill"}', values: '-4000000x60'}
      - {series: 'node_textfile_mtime_seconds{file="/x/regenfs-ill.prom"}', values: '0x60'}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 50m
        exp_samples:
          - {labels: '{alertname="RegenfsDataUnreadable"}', value: 1}
          - {labels: '{alertname="RegenfsNoRedundancy"}', value: 1}
          - {labels: '{alertname="RegenfsCommitsStalled"}', value: 1}
          - {labels: '{alertname="RegenfsReadOnly"}', value: 1}
          - {labels: '{alertname="RegenfsNotReporting"}', value: 1}
          - {labels: '{alertname="RegenfsDegraded"}', value: 1}
          - {labels: '{alertname="RegenfsDiskOut"}', value: 1}
          - {labels: '{alertname="RegenfsDiskErrors"}', value: 1}
          - {labels: '{alertname="RegenfsDiskFlaky"}', value: 1}
          - {labels: '{alertname="RegenfsDriveAiling"}', value: 1}
          - {labels: '{alertname="RegenfsDiskSlow"}', value: 1}
          - {labels: '{alertname="RegenfsNearlyFull"}', value: 1}
          - {labels: '{alertname="RegenfsQuotaNearlyUsed"}', value: 1}
          - {labels: '{alertname="RegenfsScrubOverdue"}', value: 1}
  - interval: 5m
    input_series:
      - {series: 'regenfs_can_lose{pool="new"}', values: '2x2100'}
      - {series: 'regenfs_can_lose{pool="old"}', values: '2x2100'}
      - {series: 'regenfs_last_scrub_timestamp_seconds{pool="old"}', values: '0x2100'}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 170h
        exp_samples:
          - {labels: '{alertname="RegenfsNeverScrubbed"}', value: 1}
  - interval: 5m
    input_series:
      - {series: 'regenfs_replica_behind{place="resting"}', values: '0x400'}
      - {series: 'regenfs_replica_last_success_timestamp_seconds{place="resting"}', values: '0x400'}
      - {series: 'regenfs_replica_behind{place="busy"}', values: '1x400'}
      - {series: 'regenfs_replica_last_success_timestamp_seconds{place="busy"}', values: '0+300x400'}
      - {series: 'regenfs_replica_failing{place="busy"}', values: '1x200 0 1x199'}
      - {series: 'regenfs_replica_healthy{place="busy"}', values: '1x400'}
      - {series: 'regenfs_replica_files_left_out{place="busy"}', values: '0x400'}
      - {series: 'regenfs_replica_available_bytes{place="busy"}', values: '11x400'}
      - {series: 'regenfs_replica_stored_bytes{place="busy"}', values: '89x400'}
      - {series: 'regenfs_replica_behind{place="stopped"}', values: '1x400'}
      - {series: 'regenfs_replica_last_success_timestamp_seconds{place="stopped"}', values: '0x400'}
      - {series: 'regenfs_replica_failing{place="stopped"}', values: '1x400'}
      - {series: 'regenfs_replica_healthy{place="degraded"}', values: '0x400'}
      - {series: 'regenfs_replica_files_left_out{place="lacking"}', values: '1x400'}
      - {series: 'regenfs_replica_available_bytes{place="full"}', values: '9x400'}
      - {series: 'regenfs_replica_stored_bytes{place="full"}', values: '91x400'}
    promql_expr_test:
      - expr: count by (alertname, place) (ALERTS{alertstate="firing"})
        eval_time: 32h
        exp_samples:
          - {labels: '{alertname="RegenfsReplicaBehind",place="stopped"}', value: 1}
          - {labels: '{alertname="RegenfsReplicaFailing",place="stopped"}', value: 1}
          - {labels: '{alertname="RegenfsReplicaAtRisk",place="degraded"}', value: 1}
          - {labels: '{alertname="RegenfsReplicaAtRisk",place="lacking"}', value: 1}
          - {labels: '{alertname="RegenfsReplicaAtRisk",place="full"}', value: 1}
  - interval: 5m
    input_series:
      - {series: 'regenfs_fast_disks_missing{pool="lost"}', values: '1x120'}
      - {series: 'regenfs_fast_disks_missing{pool="drained"}', values: '0x120'}
      - {series: 'regenfs_undrained_since_timestamp_seconds{pool="drained"}', values: '0x120'}
      - {series: 'regenfs_drain_seconds{pool="drained"}', values: '21600x120'}
      - {series: 'regenfs_undrained_since_timestamp_seconds{pool="draining"}', values: '7200x120'}
      - {series: 'regenfs_drain_seconds{pool="draining"}', values: '21600x120'}
      - {series: 'regenfs_undrained_since_timestamp_seconds{pool="stuck"}', values: '1x120'}
      - {series: 'regenfs_drain_seconds{pool="stuck"}', values: '21600x120'}
      - {series: 'regenfs_undrained_bytes{pool="drained"}', values: '0x120'}
      - {series: 'regenfs_undrained_bytes{pool="full"}', values: '9x120'}
      - {series: 'regenfs_undrained_since_timestamp_seconds{pool="full"}', values: '0x120'}
    promql_expr_test:
      - expr: count by (alertname, pool) (ALERTS{alertstate="firing"})
        eval_time: 9h
        exp_samples:
          - {labels: '{alertname="RegenfsFastDisksMissing",pool="lost"}', value: 1}
          - {labels: '{alertname="RegenfsDrainOverdue",pool="stuck"}', value: 1}
          - {labels: '{alertname="RegenfsDrainOverdue",pool="full"}', value: 1}
