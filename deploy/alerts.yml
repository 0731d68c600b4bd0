# Prometheus alert rules. The runbook in docs/reference/operations.md says what to do about each.
# Scrape each fleet's optimizers as one job, whose name starts with "sluice".
# To test: promtool test rules deploy/alerts_test.yml
groups:
  - name: sluice
    rules:
      - alert: SluiceTargetDown
        expr: up{job=~"sluice.*"} == 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} cannot be scraped"}
      - alert: SluiceNoLeader
        # The second part holds when all the job's optimizers are down, and so export nothing.
        expr: |
          max by (job) (sluice_leader) == 0
          or max by (job) (up) == 0 and on (job) last_over_time(sluice_leader[1d])
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "No optimizer leads, so the table cannot change"}
      - alert: SluiceLoopStalled
        expr: sluice_leader == 1 and increase(sluice_rounds_total[5m]) == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "The leader {{ $labels.instance }} has run no round for 5 minutes"}
      - alert: SluiceEtcdFailing
        expr: sluice_etcd_failing == 1 or increase(sluice_publish_failures_total[5m]) > 3
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} cannot read or write etcd"}
      - alert: SluiceNoTable
        expr: sluice_table_generation == 0 and sluice_leader == 1 unless on (job, instance) sluice_warnings{code="not_publishing"}
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "No table has been published"}
      - alert: SluiceNotPublishing
        expr: max by (job, code) (sluice_warnings{code=~"not_publishing|table_held"}) > 0
        for: 30m
        labels: {severity: warning}
        annotations: {summary: "The table has been kept from changing for 30 minutes: {{ $labels.code }}"}
      - alert: SluiceSolveFailing
        expr: increase(sluice_solve_failures_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "The solver keeps failing"}
      - alert: SluiceRoundsLate
        expr: increase(sluice_late_rounds_total[5m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "Rounds keep taking far longer than the interval"}
      - alert: SluiceInternalError
        expr: increase(sluice_panics_total[15m]) > 0
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} has survived an internal error"}
      - alert: SluiceOverloaded
        expr: max by (job) (sluice_warnings{code="overloaded"}) > 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "The load does not fit the fleet"}
      - alert: SluiceAllSitesSilent
        expr: max by (job) (sluice_warnings{code="all_silent"}) > 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "No agent reports"}
      - alert: SluiceSitesInTrouble
        expr: max by (job, code) (sluice_warnings{code=~"site_(silent|down|failing|saturated|implausible|set_aside)|rate_implausible|report_refused"}) > 0
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "{{ $value }} warnings of {{ $labels.code }}"}
      - alert: SluiceRequestsRefused
        expr: rate(sluice_requests_refused_total[5m]) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} keeps refusing requests: {{ $labels.reason }}"}
      - alert: SluiceCredentialsStale
        expr: sluice_credentials_stale == 1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} cannot use a changed certificate, key or auth file"}
      - alert: SluiceCertificateExpiring
        expr: sluice_certificate_expiry_timestamp_seconds - time() < 7 * 86400
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "The certificate of {{ $labels.instance }} expires within a week"}
