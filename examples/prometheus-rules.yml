# Alerting rules for Coppice's metrics; see docs/monitoring.md.
#
# Scrape every decider in a job named "coppice", and give each target a label
# "cluster". All deciders report the whole cluster, so the rules join their
# answers, and believe only those that have a quorum.
groups:
  - name: coppice
    rules:
      - alert: CoppiceNoQuorum
        expr: count by (cluster) (up{job="coppice"}) unless on (cluster) (coppice_quorum == 1)
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "No decider of {{ $labels.cluster }} reports a quorum, so nothing is restarted"

      - alert: CoppiceProcessUntrusted
        expr: max by (cluster, process) (coppice_process_state{state="untrusted"} and on (instance) coppice_quorum == 1)
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.process }} has spent its restart budget, and stays down"

      - alert: CoppiceProcessNotAsWanted
        expr: max by (cluster, process) (coppice_process_as_wanted and on (instance) coppice_quorum == 1) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.process }} is not as wanted; see `coppice why {{ $labels.process }}`"

      - alert: CoppiceProcessRestartsOften
        expr: max by (cluster, process) (increase(coppice_process_restarts_total[15m])) > 5
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.process }} was restarted more than 5 times in 15 minutes"

      - alert: CoppiceHostDown
        expr: max by (cluster, host) (coppice_host_up and on (instance) coppice_quorum == 1) == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The deciders do not hear host {{ $labels.host }}"

      - alert: CoppiceHostUnguarded
        expr: max by (cluster, host) (coppice_host_guarded and on (instance) coppice_quorum == 1) == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "Host {{ $labels.host }} has no guard, and so runs no movable process"

      - alert: CoppiceHostUnfit
        expr: max by (cluster, host) (coppice_host_unfit_processes and on (instance) coppice_quorum == 1) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Host {{ $labels.host }} lacks something that its processes need; see `coppice why {{ $labels.host }}`"

      - alert: CoppiceFenceFailing
        expr: max by (cluster, host) (coppice_host_fence_failing and on (instance) coppice_quorum == 1) == 1
        labels: {severity: critical}
        annotations:
          summary: "The fence agent of {{ $labels.host }} fails, so its processes do not fail over"

      - alert: CoppiceDeciderDown
        expr: max by (cluster, decider) (coppice_decider_up and on (instance) coppice_quorum == 1) == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Decider {{ $labels.decider }} casts no vote"

      - alert: CoppiceCertificateExpires
        expr: min by (cluster, daemon, host) (coppice_certificate_expiry_timestamp_seconds) - time() < 14 * 86400
        labels: {severity: warning}
        annotations:
          summary: "The certificate of the {{ $labels.daemon }} on {{ $labels.host }} expires within 14 days"

      - alert: CoppiceAlertsStuck
        expr: min by (cluster) (coppice_alerts_waiting and on (instance) coppice_quorum == 1) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Coppice's own alerts do not reach a command or webhook"
