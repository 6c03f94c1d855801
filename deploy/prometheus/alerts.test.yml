# For `promtool test rules`.
rule_files: [alerts.yml]
tests:
  - name: one node that is not ready is a warning, and all of them an outage
    interval: 1m
    input_series:
      - {series: 'quorate_ready{job="quorate", instance="a"}', values: 0x10}
      - {series: 'quorate_ready{job="quorate", instance="b"}', values: 1x4 0x5}
    alert_rule_test:
      - {eval_time: 4m, alertname: QuorateUnavailable, exp_alerts: []}
      - eval_time: 4m
        alertname: QuorateNodeNotReady
        exp_alerts:
          - exp_labels: {job: quorate, instance: a, severity: warning}
            exp_annotations: {summary: a runs but cannot serve. Its /readyz says why.}
      - eval_time: 8m
        alertname: QuorateUnavailable
        exp_alerts:
          - exp_labels: {job: quorate, severity: critical}
            exp_annotations: {summary: No node of quorate can serve. Bring back a majority.}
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
            exp_annotations: {summary: The leader cannot reach node 3.}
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
            exp_annotations: {summary: The disk of a has stopped answering. Its /readyz says what hangs.}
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
              summary: Messages have expired in shop/new, and are lost.
      - eval_time: 21m
        alertname: QuorateDeadLetters
        exp_alerts:
          - exp_labels: {job: quorate, project: shop, queue: new, severity: warning}
            exp_annotations:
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
            exp_annotations: {summary: 25% of requests get 503.}
