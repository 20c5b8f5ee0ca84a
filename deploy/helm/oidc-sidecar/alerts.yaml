# Example Prometheus rules, for a scrape job named oidc-sidecar on the admin port. Load the file
# through rule_files, or make it the spec of a PrometheusRule.
groups:
  - name: oidc-sidecar
    rules:
      # One is enough: most providers never send a logout again. Strangers can post junk here
      # too, which the log tells apart.
      - alert: OIDCSidecarLogoutTokenRefused
        expr: sum by (job) (increase(oidc_sidecar_logouts_total{channel="backchannel",result="refused"}[15m])) > 0
        labels: {severity: critical}
        annotations:
          summary: A logout token was refused, so a user who logged out may still be in.
          description: Find the cause in the "logout refused" log lines, then use "oidc-sidecar sessions end".

      - alert: OIDCSidecarLogoutFailed
        expr: sum by (job, channel) (increase(oidc_sidecar_logouts_total{result="failed"}[15m])) > 0
        labels: {severity: critical}
        annotations:
          summary: A {{ $labels.channel }} logout could not be completed.
          description: Redis or the provider's keys were out of reach. See the "logout failed" log lines.

      - alert: OIDCSidecarLogoutsPending
        expr: max by (job) (oidc_sidecar_pending_logout_age_seconds) > 60
        labels: {severity: critical}
        annotations:
          summary: A logout has waited over a minute for Redis to take or confirm it.
          description: Run "oidc-sidecar check". Do not restart the sidecars, which keep these logouts in memory.

      - alert: OIDCSidecarLogoutDropped
        expr: sum by (job) (increase(oidc_sidecar_logouts_dropped_total[15m])) > 0
        labels: {severity: critical}
        annotations:
          summary: A logout was given up before Redis had confirmed it.
          description: Once Redis is back, run the command in "repeat_with" of each "is given up" log line.

      - alert: OIDCSidecarStoreFailing
        expr: sum by (job) (increase(oidc_sidecar_store_errors_total[2m])) > 0
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: Calls to Redis keep failing, and the requests that need them get 503.
          description: Run "oidc-sidecar check". Sessions work again once Redis does.

      - alert: OIDCSidecarDown
        expr: absent(up{job="oidc-sidecar"} == 1)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No sidecar can be scraped.
          description: If none is running, the app is out of reach and the provider's logouts are lost.

      - alert: OIDCSidecarRefreshesFailing
        expr: |
          sum by (job) (rate(oidc_sidecar_refreshes_total{result="failed"}[5m]))
            / sum by (job) (rate(oidc_sidecar_refreshes_total[5m])) > 0.5
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: Most token refreshes fail.
          description: Check the provider. Users get 503 once session.refresh_grace has passed.

      - alert: OIDCSidecarLoginsFailing
        expr: |
          sum by (job) (rate(oidc_sidecar_logins_total{result="success"}[10m]))
            / sum by (job) (rate(oidc_sidecar_logins_total[10m])) < 0.5
          and sum by (job) (increase(oidc_sidecar_logins_total[10m])) > 5
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Most logins do not succeed.
          description: See the "login refused" and "login failed" log lines. The client's secret may have expired.

      - alert: OIDCSidecarServerErrors
        expr: |
          sum by (job) (rate(oidc_sidecar_requests_total{code="5xx"}[5m]))
            / sum by (job) (rate(oidc_sidecar_requests_total[5m])) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: More than 5% of requests end in a server error.
          description: These include the app's own errors. The request log has the paths.
