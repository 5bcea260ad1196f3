# `docker compose up` runs the demo pack with its broker and monitoring, reachable from this machine only:
#   dashboard http://127.0.0.1:8080    Grafana http://127.0.0.1:3000    Prometheus http://127.0.0.1:9090
# For a real pack, add docker-compose.socketcan.yml.

services:
  bmsd:
    build: .
    command: ["demo", "--state-dir", "/var/lib/bmsd/demo", "--mqtt", "mqtt://mosquitto:1883"]
    ports: ["127.0.0.1:8080:8080"]
    volumes: ["state:/var/lib/bmsd"]
    depends_on: [mosquitto]
    restart: unless-stopped
    # SIGTERM is a key-off: leave time to save.
    stop_grace_period: 30s
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]

  mosquitto:
    image: eclipse-mosquitto:2.0
    command: ["mosquitto", "-c", "/etc/mosquitto.conf"]
    ports: ["127.0.0.1:1883:1883"]
    volumes: ["./deploy/mosquitto/mosquitto.conf:/etc/mosquitto.conf:ro"]
    restart: unless-stopped

  prometheus:
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./deploy/prometheus:/etc/prometheus:ro
      - prometheus:/prometheus
    restart: unless-stopped

  grafana:
    image: grafana/grafana:12.1.0
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_ANALYTICS_CHECK_FOR_PLUGIN_UPDATES: "false"
      GF_NEWS_NEWS_FEED_ENABLED: "false"
    volumes:
      - ./deploy/grafana/provisioning:/etc/grafana/provisioning:ro
      - ./deploy/grafana/dashboards:/var/lib/grafana/dashboards:ro
      - grafana:/var/lib/grafana
    depends_on: [prometheus]
    restart: unless-stopped

volumes:
  state:
  prometheus:
  grafana:
