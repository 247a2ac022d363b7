# Example alert rules for a watcher that is scraped as the job "agri-destripe". Add this file to `rule_files`.
groups:
  - name: agri-destripe
    rules:
      - alert: DestripeWatcherDown
        expr: up{job="agri-destripe"} == 0 or absent(up{job="agri-destripe"})
        for: 3m
        annotations:
          summary: The watcher does not answer. Start it; nothing is lost meanwhile.
      - alert: DestripeWatcherUnhealthy
        expr: agri_destripe_healthy == 0
        for: 5m
        annotations:
          summary: The watcher cannot scan its inbox, or is stuck. /healthz says which.
      - alert: DestripeSeriesSilent
        # Raise the limit for a series that pauses every day.
        expr: agri_destripe_last_granule_age_seconds > 45 * 60
        annotations:
          summary: "No granule of {{ $labels.platform }} {{ $labels.region }} at {{ $labels.resolution }} m for 45 minutes."
      - alert: DestripeGranulesHeld
        expr: increase(agri_destripe_granules_total{status=~"quarantined|rejected|failed"}[30m]) > 0
        annotations:
          summary: "Granules were {{ $labels.status }}. `agri-destripe status` says why."
      - alert: DestripeBacklog
        expr: agri_destripe_backlog_granules > 10 and deriv(agri_destripe_backlog_granules[30m]) >= 0
        for: 30m
        annotations:
          summary: The backlog is not shrinking.
      - alert: DestripeSlow
        expr: histogram_quantile(0.9, rate(agri_destripe_latency_seconds_bucket[2h])) > 300
        for: 30m
        annotations:
          summary: One granule in ten takes over five minutes from arrival to publication.
      - alert: DestripeStripesRising
        expr: >-
          quantile_over_time(0.5, agri_destripe_stripes_counts[1d])
          > 0.5 + 1.5 * quantile_over_time(0.5, agri_destripe_stripes_counts[7d] offset 1d)
        annotations:
          summary: "The stripes of {{ $labels.platform }} {{ $labels.region }} {{ $labels.band }} have grown. A detector may be degrading."
