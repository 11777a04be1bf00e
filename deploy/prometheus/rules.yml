groups:
  - name: gak-rates
    rules:
      - record: job:gak_updates:rate1m
        expr: sum by (job) (rate(gak_updates_total[1m]))
      - record: job:gak_deliveries:rate1m
        expr: sum by (job) (rate(gak_deliveries_total[1m]))
      - record: job:gak_data_accesses:rate1m
        expr: sum by (job) (rate(gak_sends_total[1m]) + rate(gak_receptions_total[1m]))
      - record: job:gak_control_accesses:rate1m
        expr: >
          sum by (job) (rate(gak_control_sends_total[1m]) + rate(gak_control_receptions_total[1m]))

      # Senders count the oracle's accesses and receivers their own receptions, so efficiency has
      # meaning only when every host is scraped.
      - record: job:gak_efficiency:ratio_rate1m
        expr: >
          sum by (job) (rate(gak_oracle_accesses_total[1m]))
          / (job:gak_data_accesses:rate1m + job:gak_control_accesses:rate1m > 0)
      # Since the hosts started, which is what a run reports at its end.
      - record: job:gak_efficiency:ratio
        expr: >
          sum by (job) (gak_oracle_accesses_total)
          / (sum by (job) (gak_sends_total + gak_receptions_total
                           + gak_control_sends_total + gak_control_receptions_total) > 0)
      - record: job:gak_false_hits:ratio_rate1m
        expr: >
          sum by (job) (rate(gak_false_hits_total[1m]))
          / (sum by (job) (rate(gak_receptions_total[1m])) > 0)
