global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files: [alerts.yml]

scrape_configs:
  # The alerts and dashboards expect this job name. Each daemon labels its own series with `pack`.
  - job_name: bmsd
    static_configs:
      - targets: ["bmsd:8080"]
    # For daemons with http.protect_reads:
    # authorization:
    #   credentials_file: /etc/prometheus/bmsd-token
