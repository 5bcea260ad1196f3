apiVersion: 1
providers:
  - name: bmsd
    folder: bmsd
    type: file
    options:
      path: /var/lib/grafana/dashboards
