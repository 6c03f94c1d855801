# For `promtool test rules`.
rule_files: [alerts.yml]
tests:
  - name: one node that is not ready is a warning, and all of them an outage
    interval: 1m
    input_series:
      - {series: 'quorate_ready{job="quorate", instance="a"}', values: 0x10}
      - {series: 'quorate_ready{job="quorate", instance="b"}', values: 1x4 0x5}
      - {series: 'up{job="quorate", instance="a"}', values: 1x10}
      - {series: 'up{job="quorate", instance="b"}', values: 1x10}
    alert_rule_test:
      - {eval_time: 4m, alertname: QuorateUnavailable, exp_alerts: []}
      - eval_time: 4m
        alertname: QuorateNodeNotReady
        exp_alerts:
          - exp_labels: {job: quorate, instance: a, severity: warning}
            exp_annotations:
              runbook_url: file:///usr/share/doc/quorate/docs/alerts.md#quoratenodenotready
              summary: a runs but cannot serve. Its /readyz says why.
      - eval_time: 8m
        alertname: QuorateUnavailable
        exp_alerts:
          - exp_labels: {job: quorate, severity: critical}
            exp_annotations:
              runbook_url: file:///usr/share/doc/quorate/docs/alerts.md#quorateunavailable
              summary: No node of quorate is known to serve. Bring back a majority.
  - name: a cluster whose nodes are all down is an outage, and one with a node down is not
    interval: 1m
    input_series:
      - {series: 'up{job="quorate", instance="a"}', values: 1 1 0x8}
      - {series: 'up{job="quorate", instance="b"}', values: 1x4 0x5}
      - {series: 'quorate_ready{job="quorate", instance="a"}', values: 1 1 stale}
      - {series: 'quorate_ready{job="quorate", instance="b"}', values: 1x4 stale}
    alert_rule_test:
      - {eval_time: 4m, alertname: QuorateUnavailable, exp_alerts: []}
      - eval_time: 6m
        alertname: QuorateUnavailable
        exp_alerts:
          - exp_labels: {job: quorate, severity: critical}
            exp_annotations:
              runbook_url: file:///usr/share/doc/quorate/docs/alerts.md#quorateunavailable
              summary: No node of quorate is known to serve. Bring back a majority.
  - name: a cluster whose targets have vanished is an outage, beside one that is well
    interval: 1m
    input_series:
      - {series: 'up{job="quorate-east", instance="a"}', values: 1 1 stale}
      - {series: 'quorate_ready{job="quorate-east", instance="a"}', values: 1 1 stale}
      - {series: 'up{job="quorate-west", instance="b"}', values: 1x60}
      - {series: 'quorate_ready{job="quorate-west", instance="b"}', values: 1x60}
    alert_rule_test:
      - {eval_time: 1m, alertname: QuorateUnavailable, exp_alerts: []}
      - eval_time: 60m
        alertname: QuorateUnavailable
        exp_alerts:
          - exp_labels: {job: quorate-east, severity: critical}
            exp_annotations:
              runbook_url: file:///usr/share/doc/quorate/docs/alerts.md#quorateunavailable
              summary: No node of quorate-east is known to serve. Bring back a majority.
  - name: having no cluster to watch is not taken for good news
    interval: 1m
    input_series:
      - {series: 'up{job="other", instance="a"}', values: 1x5}
    alert_rule_test:
      - eval_time: 2m
        alertname: QuorateUnavailable
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              runbook_url: file:///usr/share/doc/quorate/docs/alerts.md#quorateunavailable
              summary: No node of any cluster is known to serve. Bring back a majority.
  - name: only the leader's view of a peer counts
    interval: 1m
    input_series:
      - {series: 'quorate_is_leader{job="quorate", instance="a"}', values: 1x5}
      - {series: 'quorate_is_leader{job="quorate", instance="b"}', values: 0x5}
      - {series: 'quorate_peer_up{job="quorate", instance="a", peer="3"}', values: 0x5}
      - {series: 'quorate_peer_up{job="quorate", instance="b", peer="3"}', values: 0x5}
    alert_rule_test:
      - eval_time: 4m
        alertname: QuoratePeerOutOfTouch
        exp_alerts:
          - exp_labels: {job: quorate, instance: a, peer: "3", severity: warning}
            exp_annotations:
              runbook_url: file:///usr/share/doc/quorate/docs/alerts.md#quoratepeeroutoftouch
              summary: The leader cannot reach node 3.
  - name: a hung disk is named at once
    interval: 1m
    input_series:
      - {series: 'quorate_disk_hung{job="quorate", instance="a"}', values: 0 0 1}
      - {series: 'quorate_disk_hung{job="quorate", instance="b"}', values: 0 0 0}
    alert_rule_test:
      - {eval_time: 1m, alertname: QuorateDiskHung, exp_alerts: []}
      - eval_time: 2m
        alertname: QuorateDiskHung
        exp_alerts:
          - exp_labels: {job: quorate, instance: a, severity: critical}
            exp_annotations:
              runbook_url: file:///usr/share/doc/quorate/docs/alerts.md#quoratediskhung
              summary: The disk of a has stopped answering. Its /readyz says what hangs.
  - name: one expired message fires once for all nodes, and the alert ends
    interval: 1m
    input_series:
      - series: 'quorate_queue_expired_total{job="quorate", instance="a", project="shop", queue="jobs"}'
        values: 0x19 1x30
      - series: 'quorate_queue_expired_total{job="quorate", instance="b", project="shop", queue="jobs"}'
        values: 0x19 1x30
      - series: 'quorate_queue_expired_total{job="quorate", instance="a", project="shop", queue="old"}'
        values: 7x50
      - series: 'quorate_messages_expired_total{job="quorate", instance="a"}'
        values: 7x19 8x30
    alert_rule_test:
      - {eval_time: 5m, alertname: QuorateMessagesExpired, exp_alerts: []}
      - {eval_time: 19m, alertname: QuorateMessagesExpired, exp_alerts: []}
      - eval_time: 20m
        alertname: QuorateMessagesExpired
        exp_alerts:
          - exp_labels: {job: quorate, project: shop, queue: jobs, severity: warning}
            exp_annotations:
              runbook_url: file:///usr/share/doc/quorate/docs/alerts.md#quoratemessagesexpired
              summary: Messages have expired in shop/jobs, and are lost.
      - {eval_time: 40m, alertname: QuorateMessagesExpired, exp_alerts: []}
  - name: a queue's first sample counts
    interval: 1m
    input_series:
      - series: 'quorate_queue_expired_total{job="quorate", instance="a", project="shop", queue="new"}'
        values: _x20 3x30
      - series: 'quorate_messages_expired_total{job="quorate", instance="a"}'
        values: 0x19 3x30
      - series: 'quorate_queue_dead_lettered_total{job="quorate", instance="a", project="shop", queue="new"}'
        values: _x20 2x30
      - series: 'quorate_messages_dead_lettered_total{job="quorate", instance="a"}'
        values: 0x19 2x30
    alert_rule_test:
      - eval_time: 21m
        alertname: QuorateMessagesExpired
        exp_alerts:
          - exp_labels: {job: quorate, project: shop, queue: new, severity: warning}
            exp_annotations:
              runbook_url: file:///usr/share/doc/quorate/docs/alerts.md#quoratemessagesexpired
              summary: Messages have expired in shop/new, and are lost.
      - eval_time: 21m
        alertname: QuorateDeadLetters
        exp_alerts:
          - exp_labels: {job: quorate, project: shop, queue: new, severity: warning}
            exp_annotations:
              runbook_url: file:///usr/share/doc/quorate/docs/alerts.md#quoratedeadletters
              summary: Messages of shop/new have become dead letters.
      - {eval_time: 40m, alertname: QuorateMessagesExpired, exp_alerts: []}
  - name: expiry in a queue that has no series fires too
    interval: 1m
    input_series:
      - series: 'quorate_messages_expired_total{job="quorate", instance="a"}'
        values: 0 0 5
    alert_rule_test:
      - {eval_time: 1m, alertname: QuorateMessagesExpired, exp_alerts: []}
      - eval_time: 2m
        alertname: QuorateMessagesExpired
        exp_alerts:
          - exp_labels: {job: quorate, severity: warning}
            exp_annotations:
              runbook_url: file:///usr/share/doc/quorate/docs/alerts.md#quoratemessagesexpired
              summary: Messages have expired in a queue that the log names, and are lost.
  - name: the failing requests of SQS count beside those of REST
    interval: 1m
    input_series:
      - series: 'quorate_http_request_duration_seconds_count{job="quorate", route="sqs:SendMessage", status="503"}'
        values: 0+60x15
      - series: 'quorate_http_request_duration_seconds_count{job="quorate", route="/v2/queues", status="200"}'
        values: 0+180x15
    alert_rule_test:
      - eval_time: 12m
        alertname: QuorateRequestsFailing
        exp_alerts:
          - exp_labels: {job: quorate, severity: critical}
            exp_annotations:
              runbook_url: file:///usr/share/doc/quorate/docs/alerts.md#quoraterequestsfailing
              summary: 25% of requests get 503.
  - name: throttling is no failure, and hides none
    interval: 1m
    input_series:
      - series: 'quorate_http_request_duration_seconds_count{job="quorate", route="sqs:SendMessage", status="503"}'
        values: 0+60x15 1020+120x15
      - series: 'quorate_sqs_throttled_requests_total{job="quorate"}'
        values: 0+60x31
      - series: 'quorate_http_request_duration_seconds_count{job="quorate", route="/v2/queues", status="200"}'
        values: 0+180x31
    alert_rule_test:
      - {eval_time: 14m, alertname: QuorateRequestsFailing, exp_alerts: []}
      - eval_time: 30m
        alertname: QuorateRequestsFailing
        exp_alerts:
          - exp_labels: {job: quorate, severity: critical}
            exp_annotations:
              runbook_url: file:///usr/share/doc/quorate/docs/alerts.md#quoraterequestsfailing
              summary: 20% of requests get 503.
  - name: a certificate is a warning in its last two weeks, and critical from its last day on
    interval: 1m
    input_series:
      - series: 'quorate_tls_certificate_expiry_timestamp_seconds{job="quorate", instance="a", use="api"}'
        values: 2592000x1
      - series: 'quorate_tls_certificate_expiry_timestamp_seconds{job="quorate", instance="a", use="peer"}'
        values: 864060x1
      - series: 'quorate_tls_certificate_expiry_timestamp_seconds{job="quorate", instance="b", use="api"}'
        values: 30x1
    alert_rule_test:
      - eval_time: 1m
        alertname: QuorateCertificateExpiring
        exp_alerts:
          - exp_labels: {job: quorate, instance: a, use: peer, severity: warning}
            exp_annotations:
              runbook_url: file:///usr/share/doc/quorate/docs/alerts.md#quoratecertificateexpiring
              summary: The peer certificate of a expires in 10d 0h 0m 0s.
      - eval_time: 1m
        alertname: QuorateCertificateLastDay
        exp_alerts:
          - exp_labels: {job: quorate, instance: b, use: api, severity: critical}
            exp_annotations:
              runbook_url: file:///usr/share/doc/quorate/docs/alerts.md#quoratecertificatelastday
              summary: The api certificate of b expires within a day, or has expired.
  - name: a set-up that keeps failing is a warning until it is mended, and a short outage is not
    interval: 1m
    input_series:
      - series: 'quorate_notification_setup_failures_total{job="quorate", instance="a"}'
        values: 0+6x15 90x10
      - series: 'quorate_notification_setup_failures_total{job="brief", instance="b"}'
        values: 0 6 12x23
    alert_rule_test:
      - {eval_time: 5m, alertname: QuorateNotificationsWaiting, exp_alerts: []}
      - eval_time: 12m
        alertname: QuorateNotificationsWaiting
        exp_alerts:
          - exp_labels: {job: quorate, severity: warning}
            exp_annotations:
              runbook_url: file:///usr/share/doc/quorate/docs/alerts.md#quoratenotificationswaiting
              summary: Notifications wait for the mail server or Keystone. The leader's log says why.
      - {eval_time: 22m, alertname: QuorateNotificationsWaiting, exp_alerts: []}
