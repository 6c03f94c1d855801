# Alerts for a Quorate cluster. They take each cluster to be one job, whose name begins with "quorate".
# docs/alerts.md says what to do about each.
groups:
  - name: quorate-cluster
    rules:
      # A node that is down reports nothing. So the second part takes each job that has had targets
      # and has no ready node, and the last is for when there has been no such job for a day.
      - alert: QuorateUnavailable
        expr: >
          max by (job) (quorate_ready) == 0
          or (
            count by (job) (last_over_time(up{job=~"quorate.*"}[1d]))
            unless on (job) quorate_ready == 1
          )
          or absent_over_time(up{job=~"quorate.*"}[1d])
        for: 1m
        labels: {severity: critical}
        annotations:
          runbook_url: file:///usr/share/doc/quorate/docs/alerts.md#quorateunavailable
          summary: No node of {{ or $labels.job "any cluster" }} is known to serve. Bring back a majority.
      - alert: QuorateNodeDown
        expr: up{job=~"quorate.*"} == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          runbook_url: file:///usr/share/doc/quorate/docs/alerts.md#quoratenodedown
          summary: "{{ $labels.instance }} cannot be scraped."
      - alert: QuorateNodeNotReady
        expr: quorate_ready == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          runbook_url: file:///usr/share/doc/quorate/docs/alerts.md#quoratenodenotready
          summary: "{{ $labels.instance }} runs but cannot serve. Its /readyz says why."
      - alert: QuoratePeerOutOfTouch
        expr: quorate_peer_up == 0 and on (job, instance) quorate_is_leader == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          runbook_url: file:///usr/share/doc/quorate/docs/alerts.md#quoratepeeroutoftouch
          summary: The leader cannot reach node {{ $labels.peer }}.
      - alert: QuorateFollowerBehind
        expr: quorate_peer_lag_entries > 20000 and on (job, instance) quorate_is_leader == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          runbook_url: file:///usr/share/doc/quorate/docs/alerts.md#quoratefollowerbehind
          summary: Node {{ $labels.peer }} is {{ $value }} entries behind.
      - alert: QuorateFrequentElections
        expr: max by (job) (increase(quorate_leader_changes_total[15m])) > 5
        labels: {severity: warning}
        annotations:
          runbook_url: file:///usr/share/doc/quorate/docs/alerts.md#quoratefrequentelections
          summary: The leader keeps changing. Look at the network and at fsync times.
      - alert: QuorateClockSkew
        expr: abs(quorate_peer_clock_skew_seconds) > 2 and on (job, instance) quorate_is_leader == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          runbook_url: file:///usr/share/doc/quorate/docs/alerts.md#quorateclockskew
          summary: The clocks of the leader and node {{ $labels.peer }} differ.
      # SQS answers 503 to a project that is over its rate, which is no failure. The `or` is for
      # nodes without that counter.
      - alert: QuorateRequestsFailing
        expr: >
          (
            sum by (job) (rate(quorate_http_request_duration_seconds_count{status="503", route=~"/v.*|sqs:.*"}[5m]))
            - sum by (job) (rate(quorate_sqs_throttled_requests_total[5m]))
            or sum by (job) (rate(quorate_http_request_duration_seconds_count{status="503", route=~"/v.*|sqs:.*"}[5m]))
          )
          / sum by (job) (rate(quorate_http_request_duration_seconds_count{route=~"/v.*|sqs:.*"}[5m])) > 0.01
        for: 5m
        labels: {severity: critical}
        annotations:
          runbook_url: file:///usr/share/doc/quorate/docs/alerts.md#quoraterequestsfailing
          summary: "{{ $value | humanizePercentage }} of requests get 503."
      - alert: QuorateCertificateExpiring
        expr: quorate_tls_certificate_expiry_timestamp_seconds - time() < 14 * 86400 >= 86400
        labels: {severity: warning}
        annotations:
          runbook_url: file:///usr/share/doc/quorate/docs/alerts.md#quoratecertificateexpiring
          summary: The {{ $labels.use }} certificate of {{ $labels.instance }} expires in {{ $value | humanizeDuration }}.
      - alert: QuorateCertificateLastDay
        expr: quorate_tls_certificate_expiry_timestamp_seconds - time() < 86400
        labels: {severity: critical}
        annotations:
          runbook_url: file:///usr/share/doc/quorate/docs/alerts.md#quoratecertificatelastday
          summary: The {{ $labels.use }} certificate of {{ $labels.instance }} expires within a day, or has expired.
  - name: quorate-storage
    rules:
      - alert: QuorateDiskNearlyFull
        expr: quorate_disk_low == 1
        labels: {severity: critical}
        annotations:
          runbook_url: file:///usr/share/doc/quorate/docs/alerts.md#quoratedisknearlyfull
          summary: The disk of {{ $labels.instance }} is nearly full. Posts stop once no majority has room.
      - alert: QuorateDiskHung
        expr: quorate_disk_hung == 1
        labels: {severity: critical}
        annotations:
          runbook_url: file:///usr/share/doc/quorate/docs/alerts.md#quoratediskhung
          summary: The disk of {{ $labels.instance }} has stopped answering. Its /readyz says what hangs.
      - alert: QuorateDiskSlow
        expr: quorate_disk_slow == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          runbook_url: file:///usr/share/doc/quorate/docs/alerts.md#quoratediskslow
          summary: The disk of {{ $labels.instance }} is far slower than those of the other nodes.
      - alert: QuorateDiskFilling
        expr: predict_linear(quorate_disk_free_bytes[30m], 4 * 3600) < 0
        for: 15m
        labels: {severity: warning}
        annotations:
          runbook_url: file:///usr/share/doc/quorate/docs/alerts.md#quoratediskfilling
          summary: At this rate the disk of {{ $labels.instance }} is full within four hours.
      - alert: QuorateSlowFsync
        expr: histogram_quantile(0.99, rate(quorate_log_fsync_duration_seconds_bucket[5m])) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          runbook_url: file:///usr/share/doc/quorate/docs/alerts.md#quorateslowfsync
          summary: The disk of {{ $labels.instance }} is slow enough to delay writes and elections.
      - alert: QuorateWritesStalled
        expr: avg_over_time(quorate_storage_write_stalled[5m]) > 0.25
        labels: {severity: warning}
        annotations:
          runbook_url: file:///usr/share/doc/quorate/docs/alerts.md#quoratewritesstalled
          summary: The {{ $labels.database }} of {{ $labels.instance }} is holding up writes.
  - name: quorate-queues
    rules:
      - alert: QuorateQueueNotWorked
        expr: >
          max by (job, project, queue) (quorate_queue_oldest_message_age_seconds) > 1800
          and max by (job, project, queue) (quorate_queue_free_messages) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          runbook_url: file:///usr/share/doc/quorate/docs/alerts.md#quoratequeuenotworked
          summary: A message has waited half an hour in {{ $labels.project }}/{{ $labels.queue }}.
      # `increase` misses a new queue whose first sample is already above 0, so the second part takes
      # those, if the total confirms that it is news. The last is for queues that have no series.
      - alert: QuorateMessagesExpired
        expr: >
          max by (job, project, queue) (increase(quorate_queue_expired_total[15m])) > 0
          or (
            (
              max by (job, project, queue) (quorate_queue_expired_total) > 0
              unless max by (job, project, queue) (quorate_queue_expired_total offset 15m)
            )
            and on (job) increase(quorate_messages_expired_total[15m]) > 0
          )
          or on (job) max by (job) (increase(quorate_messages_expired_total[15m])) > 0
        labels: {severity: warning}
        annotations:
          runbook_url: file:///usr/share/doc/quorate/docs/alerts.md#quoratemessagesexpired
          summary: >-
            Messages have expired in
            {{ if $labels.queue }}{{ $labels.project }}/{{ $labels.queue }}{{ else }}a queue that
            the log names{{ end }}, and are lost.
      - alert: QuorateDeadLetters
        expr: >
          max by (job, project, queue) (increase(quorate_queue_dead_lettered_total[15m])) > 0
          or (
            (
              max by (job, project, queue) (quorate_queue_dead_lettered_total) > 0
              unless max by (job, project, queue) (quorate_queue_dead_lettered_total offset 15m)
            )
            and on (job) increase(quorate_messages_dead_lettered_total[15m]) > 0
          )
        labels: {severity: warning}
        annotations:
          runbook_url: file:///usr/share/doc/quorate/docs/alerts.md#quoratedeadletters
          summary: Messages of {{ $labels.project }}/{{ $labels.queue }} have become dead letters.
      - alert: QuorateNotificationsWaiting
        expr: sum by (job) (increase(quorate_notification_setup_failures_total[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          runbook_url: file:///usr/share/doc/quorate/docs/alerts.md#quoratenotificationswaiting
          summary: Notifications wait for the mail server or Keystone. The leader's log says why.
      - alert: QuorateNotificationsLost
        expr: >
          sum by (job) (increase(quorate_notifications_total{result="given_up"}[15m])) > 0
          or max by (job) (increase(quorate_notifications_dropped_total[15m])) > 0
        labels: {severity: warning}
        annotations:
          runbook_url: file:///usr/share/doc/quorate/docs/alerts.md#quoratenotificationslost
          summary: A subscriber has missed notifications. The leader's log names it.
