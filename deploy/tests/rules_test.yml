# promtool test rules deploy/tests/rules_test.yml
rule_files:
  - ../prometheus/rules.yml
  - ../prometheus/alerts.yml
evaluation_interval: 15s
group_eval_order: [gak-rates, gak-alerts]

tests:
  - name: efficiency adds up over a cluster's hosts, and a busy cluster below half is reported
    interval: 15s
    input_series:
      - { series: 'gak_oracle_accesses_total{job="busy",instance="a"}', values: 0+3000x40 }
      - { series: 'gak_sends_total{job="busy",instance="a"}', values: 0+1500x40 }
      - { series: 'gak_receptions_total{job="busy",instance="a"}', values: 0x40 }
      - { series: 'gak_control_sends_total{job="busy",instance="a"}', values: 0+750x40 }
      - { series: 'gak_control_receptions_total{job="busy",instance="a"}', values: 0x40 }
      - { series: 'gak_sends_total{job="busy",instance="b"}', values: 0x40 }
      - { series: 'gak_receptions_total{job="busy",instance="b"}', values: 0+9600x40 }
      - { series: 'gak_false_hits_total{job="busy",instance="b"}', values: 0+7200x40 }
      - { series: 'gak_control_sends_total{job="busy",instance="b"}', values: 0x40 }
      - { series: 'gak_control_receptions_total{job="busy",instance="b"}', values: 0+150x40 }
      - { series: 'gak_oracle_accesses_total{job="idle",instance="c"}', values: 0x40 }
      - { series: 'gak_sends_total{job="idle",instance="c"}', values: 0x40 }
      - { series: 'gak_receptions_total{job="idle",instance="c"}', values: 0x40 }
      - { series: 'gak_false_hits_total{job="idle",instance="c"}', values: 0x40 }
      - { series: 'gak_control_sends_total{job="idle",instance="c"}', values: 0+15x40 }
      - { series: 'gak_control_receptions_total{job="idle",instance="c"}', values: 0+15x40 }
    promql_expr_test:
      - expr: round(100 * job:gak_efficiency:ratio_rate1m)
        eval_time: 5m
        exp_samples: &efficiency
          - { labels: '{job="busy"}', value: 25 }
          - { labels: '{job="idle"}', value: 0 }
      - expr: round(100 * job:gak_efficiency:ratio)
        eval_time: 5m
        exp_samples: *efficiency
      - expr: round(100 * job:gak_false_hits:ratio_rate1m)
        eval_time: 5m
        exp_samples:
          - { labels: '{job="busy"}', value: 75 }
    alert_rule_test:
      - { alertname: GakInefficient, eval_time: 4m, exp_alerts: [] }
      - alertname: GakInefficient
        eval_time: 9m
        exp_alerts:
          - exp_labels: { job: busy, severity: warning }
            exp_annotations: { summary: "busy does worse than unicast would; try gak swap cover." }

  - name: a fault that lasts is reported, and one that passes is not
    interval: 15s
    input_series:
      - { series: 'gak_dead_channels{job="j",instance="a"}', values: 2x40 }
      - { series: 'gak_dead_channels{job="j",instance="b"}', values: 0x17 1 1 0x20 }
      - { series: 'gak_control_channel_dead{job="j",instance="a"}', values: 0x40 }
      - { series: 'gak_control_channel_dead{job="j",instance="b"}', values: 0x40 }
      - { series: 'gak_peer_responsive{job="j",instance="a",peer="slow"}', values: 0x40 }
      - { series: 'gak_peer_responsive{job="j",instance="b",peer="slow"}', values: 0x40 }
      - { series: 'gak_peer_responsive{job="j",instance="a",peer="well"}', values: 1x40 }
      - { series: 'gak_drops_total{job="j",instance="a",reason="inbox_full"}', values: 0+900x40 }
      - { series: 'gak_drops_total{job="j",instance="a",reason="duplicate"}', values: 0+900x40 }
      - { series: 'gak_drops_total{job="j",instance="b",reason="inbox_full"}', values: 0x16 900x23 }
    alert_rule_test:
      - alertname: GakMulticastBroken
        eval_time: 4m45s
        exp_alerts:
          - exp_labels: { job: j, instance: a, severity: warning }
            exp_annotations:
              summary: Multicast does not reach a, which gets unicast; run gak doctor.
      - alertname: GakHostUnresponsive
        eval_time: 5m
        exp_alerts:
          - exp_labels: { job: j, peer: slow, severity: warning }
            exp_annotations: { summary: slow is in the cluster but does not answer. }
      - alertname: GakDropping
        eval_time: 5m
        exp_alerts:
          - exp_labels: { job: j, instance: a, reason: inbox_full, severity: warning }
            exp_annotations: { summary: "a keeps dropping, for the reason inbox_full." }

  - name: an even split shows as two planners, and a missing target as too few series
    interval: 15s
    input_series:
      - { series: 'gak_hosts{job="split",instance="a"}', values: 1x40 }
      - { series: 'gak_hosts{job="split",instance="b"}', values: 1x40 }
      - { series: 'gak_planner{job="split",instance="a"}', values: 1x40 }
      - { series: 'gak_planner{job="split",instance="b"}', values: 1x40 }
      - { series: 'gak_hosts{job="partial",instance="c"}', values: 2x40 }
      - { series: 'gak_planner{job="partial",instance="c"}', values: 1x40 }
    alert_rule_test:
      - alertname: GakHostsDisagree
        eval_time: 6m
        exp_alerts:
          - exp_labels: { job: split, severity: critical }
            exp_annotations: { summary: The hosts of split do not all see each other. }
      - alertname: GakHostsNotScraped
        eval_time: 6m
        exp_alerts:
          - exp_labels: { job: partial, severity: warning }
            exp_annotations:
              summary: Some hosts of partial are not scraped, so its efficiency is wrong.
