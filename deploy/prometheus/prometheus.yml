global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files:
  - rules.yml
  - alerts.yml

# One job for each cluster: the rules and the dashboard add up by job.
scrape_configs:
  - job_name: gak
    # Any host lists all the others. Start one that stays up with `--metrics 0.0.0.0:9464`, and
    # name it here; name a second too, and the list outlives the first.
    http_sd_configs:
      - url: http://127.0.0.1:9464/targets.json
        refresh_interval: 5s
    relabel_configs:
      - source_labels: [__meta_gak_name]
        target_label: host
