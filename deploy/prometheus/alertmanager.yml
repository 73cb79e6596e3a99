# For docker-compose.yml. Alerts show on Alertmanager's page, and go no further.
route:
  receiver: nobody
  group_by: [alertname]
receivers:
  - name: nobody
