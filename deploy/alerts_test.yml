rule_files: [alerts.yml]
tests:
  - name: a failover, a drain and a steady table are no faults
    interval: 1m
    input_series:
      - {series: 'up{job="sluice",instance="a"}', values: '1x60'}
      - {series: 'up{job="sluice",instance="b"}', values: '1x60'}
      - {series: 'sluice_leader{job="sluice",instance="a"}', values: '1x20 0x40'}
      - {series: 'sluice_leader{job="sluice",instance="b"}', values: '0x21 1x39'}
      - {series: 'sluice_rounds_total{job="sluice",instance="a"}', values: '0+60x20 1200x40'}
      - {series: 'sluice_rounds_total{job="sluice",instance="b"}', values: '0x21 60+60x39'}
      - {series: 'sluice_table_generation{job="sluice",instance="a"}', values: '7x60'}
      - {series: 'sluice_warnings{job="sluice",instance="a",code="site_drained"}', values: '1x60'}
      - {series: 'sluice_certificate_expiry_timestamp_seconds{job="sluice",instance="a"}', values: '2592000x60'}
    alert_rule_test:
      - {alertname: SluiceNoLeader, eval_time: 21m, exp_alerts: []}
      - {alertname: SluiceNoLeader, eval_time: 22m, exp_alerts: []}
      - {alertname: SluiceLoopStalled, eval_time: 24m, exp_alerts: []}
      - {alertname: SluiceLoopStalled, eval_time: 55m, exp_alerts: []}
      - {alertname: SluiceNoTable, eval_time: 55m, exp_alerts: []}
      - {alertname: SluiceSitesInTrouble, eval_time: 55m, exp_alerts: []}
      - {alertname: SluiceCertificateExpiring, eval_time: 55m, exp_alerts: []}
  - name: the only optimizer dies
    interval: 1m
    input_series:
      - {series: 'up{job="sluice",instance="a"}', values: '1x5 0x54'}
      - {series: 'sluice_leader{job="sluice",instance="a"}', values: '1x5 stale'}
    alert_rule_test:
      - {alertname: SluiceNoLeader, eval_time: 5m, exp_alerts: []}
      - alertname: SluiceNoLeader
        eval_time: 8m
        exp_alerts:
          - exp_labels: {job: sluice, severity: critical}
            exp_annotations: {summary: "No optimizer leads, so the table cannot change"}
      - {alertname: SluiceTargetDown, eval_time: 8m, exp_alerts: []}
      - alertname: SluiceNoLeader
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: sluice, severity: critical}
            exp_annotations: {summary: "No optimizer leads, so the table cannot change"}
      - alertname: SluiceTargetDown
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: sluice, instance: a, severity: warning}
            exp_annotations: {summary: "a cannot be scraped"}
  - name: etcd loses its quorum
    interval: 1m
    input_series:
      - {series: 'sluice_leader{job="sluice",instance="a"}', values: '1x5 0x20'}
      - {series: 'sluice_etcd_failing{job="sluice",instance="a"}', values: '0x5 1x20'}
    alert_rule_test:
      - {alertname: SluiceEtcdFailing, eval_time: 6m, exp_alerts: []}
      - alertname: SluiceNoLeader
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: sluice, severity: critical}
            exp_annotations: {summary: "No optimizer leads, so the table cannot change"}
      - alertname: SluiceEtcdFailing
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: sluice, instance: a, severity: critical}
            exp_annotations: {summary: "a cannot read or write etcd"}
  - name: the loop hangs
    interval: 1m
    input_series:
      - {series: 'sluice_leader{job="sluice",instance="a"}', values: '1x60'}
      - {series: 'sluice_rounds_total{job="sluice",instance="a"}', values: '0+60x10 600x20'}
    alert_rule_test:
      - {alertname: SluiceLoopStalled, eval_time: 12m, exp_alerts: []}
      - alertname: SluiceLoopStalled
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: sluice, instance: a, severity: critical}
            exp_annotations: {summary: "The leader a has run no round for 5 minutes"}
  - name: the solver never succeeds
    interval: 1m
    input_series:
      - {series: 'sluice_leader{job="sluice",instance="a"}', values: '1x60'}
      - {series: 'sluice_table_generation{job="sluice",instance="a"}', values: '0x60'}
      - {series: 'sluice_solve_failures_total{job="sluice",instance="a"}', values: '0+60x60'}
    alert_rule_test:
      - {alertname: SluiceNoTable, eval_time: 5m, exp_alerts: []}
      - alertname: SluiceNoTable
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: sluice, instance: a, severity: warning}
            exp_annotations: {summary: "No table has been published"}
      - alertname: SluiceSolveFailing
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: sluice, instance: a, severity: warning}
            exp_annotations: {summary: "The solver keeps failing"}
  - name: rounds are late, and one panics
    interval: 1m
    input_series:
      - {series: 'sluice_late_rounds_total{job="sluice",instance="a"}', values: '0+10x60'}
      - {series: 'sluice_panics_total{job="sluice",instance="a"}', values: '0x18 1x40'}
    alert_rule_test:
      - {alertname: SluiceRoundsLate, eval_time: 10m, exp_alerts: []}
      - alertname: SluiceRoundsLate
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: sluice, instance: a, severity: warning}
            exp_annotations: {summary: "Rounds keep taking far longer than the interval"}
      - alertname: SluiceInternalError
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: sluice, instance: a, severity: warning}
            exp_annotations: {summary: "a has survived an internal error"}
      - {alertname: SluiceInternalError, eval_time: 50m, exp_alerts: []}
  - name: a freeze is forgotten
    interval: 1m
    input_series:
      - {series: 'sluice_leader{job="sluice",instance="a"}', values: '1x60'}
      - {series: 'sluice_table_generation{job="sluice",instance="a"}', values: '0x60'}
      - {series: 'sluice_warnings{job="sluice",instance="a",code="not_publishing"}', values: '1x60'}
    alert_rule_test:
      - {alertname: SluiceNotPublishing, eval_time: 20m, exp_alerts: []}
      - {alertname: SluiceNoTable, eval_time: 35m, exp_alerts: []}
      - alertname: SluiceNotPublishing
        eval_time: 35m
        exp_alerts:
          - exp_labels: {job: sluice, code: not_publishing, severity: warning}
            exp_annotations: {summary: "The table has been kept from changing for 30 minutes: not_publishing"}
  - name: the fleet is overloaded and its agents stop
    interval: 1m
    input_series:
      - {series: 'sluice_warnings{job="sluice",instance="a",code="overloaded"}', values: '1x60'}
      - {series: 'sluice_warnings{job="sluice",instance="a",code="all_silent"}', values: '1x60'}
      - {series: 'sluice_warnings{job="sluice",instance="a",code="site_silent"}', values: '3x60'}
    alert_rule_test:
      - {alertname: SluiceOverloaded, eval_time: 1m, exp_alerts: []}
      - alertname: SluiceOverloaded
        eval_time: 5m
        exp_alerts:
          - exp_labels: {job: sluice, severity: critical}
            exp_annotations: {summary: "The load does not fit the fleet"}
      - alertname: SluiceAllSitesSilent
        eval_time: 5m
        exp_alerts:
          - exp_labels: {job: sluice, severity: critical}
            exp_annotations: {summary: "No agent reports"}
      - {alertname: SluiceSitesInTrouble, eval_time: 5m, exp_alerts: []}
      - alertname: SluiceSitesInTrouble
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: sluice, code: site_silent, severity: warning}
            exp_annotations: {summary: "3 warnings of site_silent"}
  - name: a rotation goes wrong
    interval: 1m
    input_series:
      - {series: 'sluice_credentials_stale{job="sluice",instance="a"}', values: '1x60'}
      - {series: 'sluice_certificate_expiry_timestamp_seconds{job="sluice",instance="a"}', values: '86400x60'}
      - {series: 'sluice_requests_refused_total{job="sluice",instance="a",reason="unauthenticated"}', values: '0+15x60'}
    alert_rule_test:
      - {alertname: SluiceCredentialsStale, eval_time: 2m, exp_alerts: []}
      - alertname: SluiceCredentialsStale
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: sluice, instance: a, severity: warning}
            exp_annotations: {summary: "a cannot use a changed certificate, key or auth file"}
      - alertname: SluiceCertificateExpiring
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: sluice, instance: a, severity: warning}
            exp_annotations: {summary: "The certificate of a expires within a week"}
      - alertname: SluiceRequestsRefused
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: sluice, instance: a, reason: unauthenticated, severity: warning}
            exp_annotations: {summary: "a keeps refusing requests: unauthenticated"}
