global:
  scrape_interval: 5s
  evaluation_interval: 15s
rule_files: [alerts.yaml]
scrape_configs:
  - job_name: rvgal
    # By DNS, which finds every worker after `docker compose up --scale worker=3`.
    dns_sd_configs:
      - {names: [worker], type: A, port: 9464, refresh_interval: 5s}
