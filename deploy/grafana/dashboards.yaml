apiVersion: 1
providers:
  - name: rvgal
    type: file
    options:
      path: /etc/grafana/dashboards
