groups:
  - name: gak-alerts
    rules:
      - alert: GakMulticastBroken
        expr: gak_dead_channels + gak_control_channel_dead > 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "Multicast does not reach {{ $labels.instance }}, which gets unicast; run gak doctor."

      - alert: GakHostsDisagree
        expr: max by (job) (gak_hosts) != min by (job) (gak_hosts) or sum by (job) (gak_planner) > 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "The hosts of {{ $labels.job }} do not all see each other."

      - alert: GakHostUnresponsive
        expr: max by (job, peer) (gak_peer_responsive == 0)
        for: 30s
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.peer }} is in the cluster but does not answer."

      - alert: GakHostsNotScraped
        expr: max by (job) (gak_hosts) > count by (job) (gak_hosts)
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Some hosts of {{ $labels.job }} are not scraped, so its efficiency is wrong."

      - alert: GakDropping
        expr: rate(gak_drops_total{reason!~"duplicate|events_full|foreign_cluster"}[1m]) > 1
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} keeps dropping, for the reason {{ $labels.reason }}."

      # The floor on traffic keeps an idle cluster, which sends only heartbeats, from firing it.
      - alert: GakInefficient
        expr: >
          job:gak_efficiency:ratio_rate1m < 0.5
          and job:gak_data_accesses:rate1m > 10 * job:gak_control_accesses:rate1m
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.job }} does worse than unicast would; try gak swap cover."
