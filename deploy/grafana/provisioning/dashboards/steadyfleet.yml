apiVersion: 1
providers:
  - name: steadyfleet
    type: file
    options:
      path: /etc/grafana/dashboards
