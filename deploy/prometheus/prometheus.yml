# For docker-compose.yml.
global:
  scrape_interval: 5s
  evaluation_interval: 15s
rule_files: [rules.yml]
alerting:
  alertmanagers:
    - static_configs: [{targets: ["alertmanager:9094"]}]
scrape_configs:
  - job_name: slateblend
    static_configs: [{targets: ["blend:6066", "monitor:6066", "serve:6066"]}]
